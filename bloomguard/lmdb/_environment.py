"""The guarded environment. `begin` and `get` are in the kernel."""

import contextlib
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import lmdb

from bloomguard._common.sizing import SizingPolicy
from bloomguard.filter._keys import check_many
from bloomguard.lmdb._changes import Changes
from bloomguard.lmdb._database import Database, raw_handle
from bloomguard.lmdb._guard import Guard
from bloomguard.lmdb._handles import note_borrowing, open_named
from bloomguard.lmdb._keeper import Keeper
from bloomguard.lmdb._kernel import EnvironmentCore
from bloomguard.lmdb._proof import snapshot_of
from bloomguard.lmdb._shared import StrPath, sidecar_directory
from bloomguard.lmdb._store import Store
from bloomguard.lmdb._transaction import Transaction, WriteTransaction
from bloomguard.lmdb._twin import NO_SNAPSHOT

# py-lmdb's arguments after the path, in its order.
_OPTIONS = (
    *("map_size", "subdir", "readonly", "metasync", "sync", "map_async", "mode", "create"),
    *("readahead", "writemap", "meminit", "max_readers", "max_dbs", "max_spare_txns", "lock"),
    "lib_version",
)


def _raw_transaction(txn: Any) -> Any:
    return txn._raw if isinstance(txn, Transaction) else txn


class Environment(EnvironmentCore):
    """py-lmdb's Environment, with its arguments and these:

    error_rate: the share of absent lookups that may still reach LMDB.
    memory_limit: the most bytes for each filter.
    background: False for no thread and no automatic builds.
    filter_dir: where to keep the filter files, if not beside the store.
    """

    __slots__ = ("__weakref__", "_borrowers", "_guard", "_keeper", "_path", "_store")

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
        if len(args) > len(_OPTIONS):
            raise TypeError("too many positional arguments.")
        options = dict(**dict(zip(_OPTIONS, args, strict=False)), **options)
        filter_dir = None if filter_dir is None else os.fsdecode(filter_dir)
        self._store = store = Store(os.fspath(path), options)
        self._path = store.raw.path()
        directory = sidecar_directory(store.path, store.subdir, filter_dir)
        self._keeper = Keeper(store, directory, policy, background)
        self._guard: weakref.ref[Guard] | None = None
        self._borrowers: weakref.WeakSet[Transaction] = weakref.WeakSet()
        self._transaction_type = Transaction
        self._clock = 0
        self._main = self._keeper.handle(None, store.raw.open_db())
        self._point_at(store)
        self._trust([self._main])

    @property
    def guard(self) -> Guard:
        """Statistics and maintenance for this environment's filters."""
        guard = self._guard() if self._guard else None
        if guard is None:
            guard = Guard(self)
            self._guard = weakref.ref(guard)  # a cycle would keep a dropped environment open
        return guard

    def get_many(
        self, keys: Iterable[Any], default: Any = None, db: Database | None = None
    ) -> list[Any]:
        """The value of each key, or `default`, all from one snapshot."""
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
        """`Transaction.put`, in a transaction of its own."""
        with self.begin(db, write=True) as txn:
            return txn.put(key, value, dupdata, overwrite, append)

    def delete(self, key: Any, value: Any = b"", db: Database | None = None) -> bool:
        """`Transaction.delete`, in a transaction of its own."""
        with self.begin(db, write=True) as txn:
            return txn.delete(key, value)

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
        if key is not None:
            return open_named(self, key, txn, create, flags)
        self._raw.open_db(None, _raw_transaction(txn), **flags)  # raises as py-lmdb does
        return self._main

    def set_mapsize(self, map_size: int) -> None:
        with self._store.swap_gate, self._store.scan_gate:
            try:
                self._raw.set_mapsize(map_size)
            finally:  # it has ended the open transactions: from now on py-lmdb must say so
                self._clock += 1
                for db in self._keeper.databases():
                    db._usable_from = self._clock

    def close(self) -> None:
        with self._store.swap_gate:
            self._keeper.close()
            self._watch_ids(None)
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        # py-lmdb closes the store itself, once no iterator is using it.
        if hasattr(self, "_keeper") and not self._keeper.closed:
            self._keeper.close()

    @property
    def readonly(self) -> bool:
        return self._store.readonly

    def path(self) -> str:
        self._raw.path()  # raises once closed
        return self._path

    def copy(self, path: str, compact: bool = False, txn: Transaction | None = None) -> None:
        self._raw.copy(path, compact, _raw_transaction(txn))

    def copyfd(self, fd: int, compact: bool = False, txn: Transaction | None = None) -> None:
        self._raw.copyfd(fd, compact, _raw_transaction(txn))

    def dbs(self, txn: Transaction | None = None) -> list[bytes]:
        if type(txn) is Transaction:  # py-lmdb opens each database to see that it is one
            note_borrowing(txn)
        return self._raw.dbs(_raw_transaction(txn))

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
        if (reader := self._reader) is not None:
            return reader
        with self._store.swap_gate:
            return self._store.raw

    def _begin(self, db: Any, parent: Any, write: Any, buffers: Any, /) -> Transaction:
        """Every write, and any read that the kernel could not start at once."""
        # Both wait until a scan is between transactions. It may have the last reader slot, and
        # its snapshot would stop LMDB from reusing the pages that a run of commits frees.
        if not write and parent is None:
            reader = Transaction._unbegun(self, db)
            with self._store.swap_gate, self._store.scan_gate:
                reader._born = self._clock
                reader._raw = self._store.raw.begin(raw_handle(db), None, False, buffers)
                reader._snapshot = snapshot_of(reader._raw.id(), self._store.newest_id())
            return reader
        txn = WriteTransaction._unbegun(self, db)
        if parent is None:
            with self._store.swap_gate, self._store.scan_gate:
                self._store.writers.add(txn)
        try:
            raw_parent = _raw_transaction(parent)
            txn._raw = self._store.raw.begin(raw_handle(db), raw_parent, write, buffers)
        except BaseException:
            self._store.writers.discard(txn)
            raise
        txn._changes = Changes(parent and parent._changes, writes=bool(write))
        return txn

    def _trust(self, opened: Iterable[Database]) -> None:
        """Start guarding handles that LMDB will now keep open."""
        with self._store.scan_gate:
            if self._keeper.closed or any(txn._snapshot != NO_SNAPSHOT for txn in self._borrowers):
                return
            for db in opened:
                if not db._trusted:
                    self._clock += 1
                    db._refresh()
                    db._usable_from, db._opened_in = self._clock, None
        self._keeper.notice_new_databases()

    def _point_at(self, store: Store | None) -> None:
        self._reader = store.raw if store else None
        self._watch_ids(store.ids if store else None)

    @contextlib.contextmanager
    def _paused(self) -> Iterator[None]:
        """Send new transactions to `_begin`, where they wait for the swap gate."""
        self._point_at(None)
        try:
            yield
        finally:
            self._point_at(self._store)
