"""py-lmdb's interface, guarded: write `import bloomguard.lmdb as lmdb` for `import lmdb`."""

import lmdb as _lmdb
from lmdb import *  # noqa: F403  (the exceptions and functions are py-lmdb's own)

from bloomguard.lmdb._cursor import Cursor  # type: ignore[assignment]
from bloomguard.lmdb._database import Database as _Database  # type: ignore[assignment]
from bloomguard.lmdb._environment import Environment  # type: ignore[assignment]
from bloomguard.lmdb._guard import Guard
from bloomguard.lmdb._transaction import Transaction  # type: ignore[assignment]

open = Environment
__version__ = _lmdb.__version__

__all__ = ["Cursor", "Environment", "Guard", "Transaction", "_Database"]
__all__ += [name for name in _lmdb.__all__ if name not in __all__]
