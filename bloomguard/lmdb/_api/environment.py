"""The guarded environment. `begin` and `get` are in the kernel."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import lmdb

from bloomguard._common.sizing import SizingPolicy
from bloomguard._runtime.process import notice_fork
from bloomguard.filter._keys import check_many
from bloomguard.lmdb._api.aio_support import redirect_py_lmdb_aio
from bloomguard.lmdb._api.cursor import Cursor
from bloomguard.lmdb._api.database import Database
from bloomguard.lmdb._api.guard import Guarded
from bloomguard.lmdb._api.handles import Handles
from bloomguard.lmdb._api.transaction import (
    Transaction,
    began_at,
    begin,
    changes_of,
    raw_transaction,
)
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.paths import FilterPaths, StrPath
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.changes import Changes
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._lookup.twin_state import key_bytes
from bloomguard.lmdb._upkeep.builder import Builder

# py-lmdb's arguments after the path, in its order.
_OPTIONS = (
    *("map_size", "subdir", "readonly", "metasync", "sync", "map_async", "mode", "create"),
    *("readahead", "writemap", "meminit", "max_readers", "max_dbs", "max_spare_txns", "lock"),
    "lib_version",
)


class Environment(Guarded):
    """py-lmdb's Environment, with a Bloom filter for each database. `open` is another name for it.

    It adds `get`, `get_many`, `put`, `delete` and `guard`. Its other methods and its errors are
    py-lmdb's. It takes py-lmdb's arguments, and these:

    error_rate: the share of lookups of absent keys that may still reach LMDB.
    memory_limit: the most bytes for each filter. Too few give a RuntimeWarning and a worse rate.
    background: False for no thread. Only `guard.rebuild()` then builds filters.
    filter_dir: the directory for the filter files, if they should not lie beside the store.

    It raises ValueError unless `error_rate` is from 1e-12 to below 1, and `memory_limit` is None or
    at least 64.
    """

    __slots__ = ("__weakref__", "_handles", "_path", "_store")

    _main: Database

    def __init__(
        self,
        path: str | bytes | os.PathLike[str],
        *args: Any,
        error_rate: float = 0.01,
        memory_limit: int | None = None,
        background: bool = True,
        filter_dir: StrPath | None = None,
        **options: Any,
    ) -> None:
        policy = SizingPolicy(error_rate, memory_limit)
        notice_fork()  # first, or this store would later be taken for one that was inherited
        if len(args) > len(_OPTIONS):
            raise TypeError("too many positional arguments.")
        options = dict(**dict(zip(_OPTIONS, args, strict=False)), **options)
        filter_dir = None if filter_dir is None else os.fsdecode(filter_dir)
        self._store = store = Store(os.fspath(path), options)
        self._path = store.raw.path()
        paths = FilterPaths(store.path, store.subdir, filter_dir)
        self._filters = StoreFilters(store, paths, policy)
        self._builder = Builder(self._filters, background)
        self._handles = Handles(self._filters)
        self._main = self._handles.main
        self._transaction_type, self._cursor_type, self._changes_type = Transaction, Cursor, Changes
        redirect_py_lmdb_aio()

    def get_many(
        self, keys: Iterable[Any], default: Any = None, db: Database | None = None
    ) -> list[Any]:
        """A list with the value of each key, or `default`, all read in one transaction."""
        check_many(keys)
        with self.begin(db) as txn:
            return [txn.get(key, default) for key in keys]

    def put(
        self,
        key: Any,
        value: Any,
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
        db: Database | None = None,
    ) -> bool:
        """Like `Transaction.put`, in a transaction of its own. Returns whether it wrote."""
        with self.begin(db, write=True) as txn:
            return bool(txn.put(key, value, dupdata, overwrite, append))

    def delete(self, key: Any, value: Any = b"", db: Database | None = None) -> bool:
        """Like `Transaction.delete`, in a transaction of its own. Returns whether it deleted."""
        with self.begin(db, write=True) as txn:
            return bool(txn.delete(key, value))

    if TYPE_CHECKING:

        def begin(
            self,
            db: Database | None = None,
            parent: Transaction | None = None,
            write: bool = False,
            buffers: bool = False,
        ) -> Transaction: ...

    def open_db(
        self,
        key: bytes | None = None,
        txn: Transaction | None = None,
        reverse_key: bool = False,
        dupsort: bool = False,
        create: bool = True,
        integerkey: bool = False,
        integerdup: bool = False,
        dupfixed: bool = False,
    ) -> Database:
        flags = {
            "reverse_key": reverse_key,
            "dupsort": dupsort,
            "integerkey": integerkey,
            "integerdup": integerdup,
            "dupfixed": dupfixed,
        }
        if key is None:
            self._raw.open_db(None, raw_transaction(txn), **flags)  # raises as py-lmdb does
            return self._handles.main
        notice_fork()
        if type(name := key_bytes(key)) is bytes:
            name = name.partition(b"\0")[0]  # LMDB takes it as a C string
        if txn is None and self.readonly:
            return self._handles.open_read_only(name, create, flags)
        if txn is None:
            # py-lmdb would wait for other writers while holding the GIL; `begin` lets go of it.
            with self.begin(write=True) as own:
                return self._handles.open_in(own, name, create, flags)
        if not isinstance(txn, Transaction) or txn.env != self:
            raise TypeError("txn must be a transaction of this environment")
        return self._handles.open_in(txn, name, create, flags)

    def set_mapsize(self, map_size: int) -> None:
        notice_fork()
        with self._store.compaction_lock, self._store.scan_lock:
            try:
                self._raw.set_mapsize(map_size)
            finally:
                self._filters.note_transactions_ended()

    def close(self) -> None:
        notice_fork()
        with self._store.compaction_lock:
            self._builder.close()
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        # py-lmdb closes the store itself, once no iterator is using it.
        if hasattr(self, "_builder") and not self._filters.closed:
            self._builder.close()

    @property
    def readonly(self) -> bool:
        return self._store.readonly

    def path(self) -> str:
        self._raw.path()  # raises once closed
        return self._path

    def copy(self, path: str, compact: bool = False, txn: Transaction | None = None) -> None:
        self._raw.copy(path, compact, raw_transaction(txn))

    def copyfd(self, fd: int, compact: bool = False, txn: Transaction | None = None) -> None:
        self._raw.copyfd(fd, compact, raw_transaction(txn))

    def dbs(self, txn: Transaction | None = None) -> list[bytes]:
        notice_fork()
        if isinstance(txn, Transaction) and not changes_of(txn):
            # py-lmdb opens each database to see that it is one.
            self._filters.note_borrowing(raw_transaction(txn), began_at(txn))
        names = self._raw.dbs(raw_transaction(txn))
        if txn is None:  # py-lmdb has kept its transaction as a spare, which forks would share
            with Attempt():
                self.begin().abort()
        return names

    def sync(self, force: bool = False) -> None:
        self._raw.sync(force)

    def flags(self) -> Mapping[str, Any]:
        return self._raw.flags()

    def info(self) -> Mapping[str, Any]:
        return self._raw.info()

    def stat(self) -> Mapping[str, Any]:
        return self._raw.stat()

    def lib_version(self) -> tuple[int, int, int]:
        return self._raw.lib_version()

    def max_key_size(self) -> int:
        return self._raw.max_key_size()

    def max_readers(self) -> int:
        return self._raw.max_readers()

    def readers(self) -> str:
        return self._raw.readers()

    def reader_check(self) -> int:
        return self._raw.reader_check()

    @property
    def _raw(self) -> lmdb.Environment:
        if (raw := self._filters.raw) is not None:
            return raw
        with self._store.compaction_lock:
            return self._store.raw

    def _begin(self, db: Any, parent: Any, write: Any, buffers: Any, /) -> Transaction:
        db = self._main if db is None else db
        return begin(self, self._filters, db, parent, write, buffers)
