"""Puts the files in sql/ together into statements."""

import functools
import re
from importlib import resources

_FILES = resources.files(__package__) / "sql"


@functools.cache
def script(name: str) -> str:
    """A file's text, in which <other.sql> stands for that file and <home> for the numbered ones."""
    if name == "home":
        numbered = sorted(file.name for file in _FILES.iterdir() if file.name[0].isdigit())
        return "\n".join(map(script, numbered))
    text = (_FILES / name).read_text("utf-8")
    return re.sub(r"<(home|\w+\.sql)>", lambda included: script(included[1]), text)
