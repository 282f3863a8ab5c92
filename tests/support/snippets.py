"""Runs a page's Python snippets, in order, in one namespace: python snippets.py PAGE

A snippet after the comment <!-- not run --> is a fragment of a larger program.
"""

import re
import sys
from pathlib import Path


def snippets(page):
    blocks = re.findall(r"(<!-- not run -->\n)?```python\n(.*?)```", page.read_text(), re.DOTALL)
    return [code for not_run, code in blocks if not not_run]


if __name__ == "__main__":
    page = Path(sys.argv[1])
    exec(compile("\n".join(snippets(page)), page.name, "exec"))
