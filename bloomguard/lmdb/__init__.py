"""py-lmdb's interface, guarded: write `import bloomguard.lmdb as lmdb` for `import lmdb`.

It can also stand in for a library's own import: `sys.modules["lmdb"] = bloomguard.lmdb`.
"""

import importlib

import lmdb as _lmdb
from lmdb import enable_drop_gil, version

from bloomguard.lmdb._api.cursor import Cursor
from bloomguard.lmdb._api.database import Database as _Database
from bloomguard.lmdb._api.environment import Environment
from bloomguard.lmdb._api.guard import Guard
from bloomguard.lmdb._api.transaction import Transaction

# While we stand in as "lmdb", its other modules are looked for here. It imports one at each open.
__path__.extend(_lmdb.__path__)

open = Environment
__version__ = _lmdb.__version__

# py-lmdb's own exceptions. Which there are depends on the LMDB that it was built with.
_ERRORS = {name: getattr(_lmdb, name) for name in _lmdb.__all__ if name.endswith("Error")}
globals().update(_ERRORS)

__all__ = [
    "Cursor",
    "Environment",
    "Guard",
    "Transaction",
    "_Database",
    "enable_drop_gil",
    "version",
]
__all__ += _ERRORS


def __getattr__(name: str) -> object:
    """`aio` is imported on first use, since asyncio is slow to import."""
    if name != "aio":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.aio")
