"""Alembic before 1.18 has no plugins. Until it is told of us, it drafts dropping our tables."""

import functools
import importlib.util
from pathlib import Path

WARNING = (
    "Alembic before 1.18 is installed. Its autogenerate can drop bloomguard's tables, after which "
    "writes fail, unless env.py has `import bloomguard.alembic` or a model declares a Guarded key"
)


@functools.cache
def is_installed() -> bool:
    """Found out without importing Alembic, which takes a tenth of a second."""
    if not ((found := importlib.util.find_spec("alembic")) and found.origin):
        return False
    return not (Path(found.origin).parent / "runtime" / "plugins.py").exists()


def register() -> None:
    """For a declaration: env.py imports the models, so it need not import us."""
    if is_installed():
        importlib.import_module("bloomguard.alembic")
