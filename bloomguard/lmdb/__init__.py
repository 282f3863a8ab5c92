"""py-lmdb's interface, guarded: write `import bloomguard.lmdb as lmdb` for `import lmdb`."""

import lmdb as _lmdb
from lmdb import Error, enable_drop_gil, version

from bloomguard.lmdb._api.cursor import Cursor
from bloomguard.lmdb._api.database import Database as _Database
from bloomguard.lmdb._api.environment import Environment
from bloomguard.lmdb._api.guard import Guard
from bloomguard.lmdb._api.transaction import Transaction

open = Environment
__version__ = _lmdb.__version__

# py-lmdb's own exceptions. Which there are depends on the LMDB that it was built with.
_ERRORS = [name for name in _lmdb.__all__ if name.endswith("Error")]

__all__ = [
    "Cursor",
    "Environment",
    "Error",
    "Guard",
    "Transaction",
    "_Database",
    "enable_drop_gil",
    "version",
]
__all__ += [name for name in _ERRORS if name not in __all__]


def __getattr__(name: str) -> type[Error]:
    if name not in _ERRORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    error: type[Error] = getattr(_lmdb, name)
    return error
