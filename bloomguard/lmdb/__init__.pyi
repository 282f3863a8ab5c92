# py-lmdb's own types, so that a program checks as it did before. At run time the classes differ.
from collections.abc import Iterable
from typing import Self, TypeVar, overload

import lmdb as _lmdb
from _typeshed import StrOrBytesPath, StrPath
from lmdb import BadChecksumError as BadChecksumError
from lmdb import BadDbiError as BadDbiError
from lmdb import BadRslotError as BadRslotError
from lmdb import BadTxnError as BadTxnError
from lmdb import BadValsizeError as BadValsizeError
from lmdb import CorruptedError as CorruptedError
from lmdb import CryptoFailError as CryptoFailError
from lmdb import Cursor as Cursor
from lmdb import CursorFullError as CursorFullError
from lmdb import DbsFullError as DbsFullError
from lmdb import DiskError as DiskError
from lmdb import EnvEncryptionError as EnvEncryptionError
from lmdb import Error as Error
from lmdb import IncompatibleError as IncompatibleError
from lmdb import InvalidError as InvalidError
from lmdb import InvalidParameterError as InvalidParameterError
from lmdb import KeyExistsError as KeyExistsError
from lmdb import LockError as LockError
from lmdb import MapFullError as MapFullError
from lmdb import MapResizedError as MapResizedError
from lmdb import MemoryError as MemoryError
from lmdb import NotFoundError as NotFoundError
from lmdb import PageFullError as PageFullError
from lmdb import PageNotFoundError as PageNotFoundError
from lmdb import PanicError as PanicError
from lmdb import ProblemError as ProblemError
from lmdb import ReadersFullError as ReadersFullError
from lmdb import ReadonlyError as ReadonlyError
from lmdb import TlsFullError as TlsFullError
from lmdb import Transaction as Transaction
from lmdb import TxnFullError as TxnFullError
from lmdb import VersionMismatchError as VersionMismatchError
from lmdb import _Database as _Database
from lmdb import enable_drop_gil as enable_drop_gil
from lmdb import version as version
from typing_extensions import Buffer

from bloomguard.lmdb import aio as aio
from bloomguard.lmdb._api.guard import Guard as Guard

_T = TypeVar("_T")

__version__: str

class Environment(_lmdb.Environment):  # type: ignore[misc]
    def __new__(
        cls,
        path: StrOrBytesPath,
        map_size: int = 10485760,
        subdir: bool = True,
        readonly: bool = False,
        metasync: bool = True,
        sync: bool = True,
        map_async: bool = False,
        mode: int = 0o755,
        create: bool = True,
        readahead: bool = True,
        writemap: bool = False,
        meminit: bool = True,
        max_readers: int = 126,
        max_dbs: int = 0,
        max_spare_txns: int = 0,
        lock: bool = True,
        lib_version: int = -1,
        *,
        error_rate: float = 0.01,
        memory_limit: int | None = None,
        background: bool = True,
        filter_dir: StrPath | None = None,
    ) -> Self: ...
    def __enter__(self) -> Self: ...
    @property
    def guard(self) -> Guard: ...
    @overload
    def get(
        self, key: Buffer, default: None = None, db: _Database | None = None
    ) -> bytes | None: ...
    @overload
    def get(self, key: Buffer, default: _T, db: _Database | None = None) -> bytes | _T: ...
    @overload
    def get_many(
        self, keys: Iterable[Buffer], default: None = None, db: _Database | None = None
    ) -> list[bytes | None]: ...
    @overload
    def get_many(
        self, keys: Iterable[Buffer], default: _T, db: _Database | None = None
    ) -> list[bytes | _T]: ...
    def put(
        self,
        key: Buffer,
        value: Buffer,
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
        db: _Database | None = None,
    ) -> bool: ...
    def delete(self, key: Buffer, value: Buffer = b"", db: _Database | None = None) -> bool: ...

open = Environment
