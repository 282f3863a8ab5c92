"""Transactions. `get` is in the kernel; here every way to write is noted for the filters."""

from collections.abc import Mapping
from types import GenericAlias
from typing import Any, Self

from bloomguard.lmdb._api.cursor import Cursor, wrap_cursor
from bloomguard.lmdb._api.database import Database, filter_of, raw_handle
from bloomguard.lmdb._files.store import is_open
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.changes import Changes
from bloomguard.lmdb._lookup.kernel import EnvironmentCore, TransactionCore
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._lookup.twin import NO_SNAPSHOT


class Transaction(TransactionCore):
    """py-lmdb's Transaction. In a read transaction, `get` skips LMDB for most absent keys."""

    __slots__ = ("__weakref__",)
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    _db: Database

    def __new__(
        cls,
        env: EnvironmentCore,
        db: Database | None = None,
        parent: "Transaction | None" = None,
        write: bool = False,
        buffers: bool = False,
    ) -> "Transaction":
        if not isinstance(env, EnvironmentCore):
            raise TypeError("env must come from bloomguard.lmdb.open")
        txn: Transaction = env.begin(db, parent, write, buffers)
        return txn

    @classmethod
    def _unbegun(cls, env: EnvironmentCore, db: Database) -> Self:
        txn = TransactionCore.__new__(cls)
        txn.env, txn._db = env, db
        txn._snapshot, txn._began_at = NO_SNAPSHOT, 0
        return txn

    @property
    def _changes(self) -> Changes:
        return Changes(None, writes=False)  # kept by nobody: LMDB refuses the write

    def id(self) -> int:
        return self._raw.id()

    def stat(self, db: Database | None = None) -> Mapping[str, Any]:
        return self._raw.stat(self._handle(db))

    def cursor(self, db: Database | None = None) -> Cursor:
        return wrap_cursor(self._raw.cursor(self._handle(db)), db or self._db, self, self._changes)

    def put(
        self,
        key: Any,
        value: Any = b"",
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
        db: Database | None = None,
    ) -> bool:
        changes, target = self._changes, filter_of(self._db if db is None else db)
        key = changes.note(target, key)
        stored = self._raw.put(key, value, dupdata, overwrite, append, target.raw)
        if not changes.certain:
            changes.note_put(stored, overwrite, append)
        return stored

    def replace(self, key: Any, value: Any = b"", db: Database | None = None) -> Any:
        key = self._changes.note(filter_of(self._db if db is None else db), key)
        old = self._raw.replace(key, value, self._handle(db))
        self._changes.certain = True
        return old

    def pop(self, key: Any, db: Database | None = None) -> Any:
        old = self._raw.pop(key, self._handle(db))
        self._changes.certain |= old is not None
        return old

    def delete(self, key: Any, value: Any = b"", db: Database | None = None) -> bool:
        deleted = self._raw.delete(key, value, self._handle(db))
        self._changes.certain |= deleted
        return deleted

    def drop(self, db: Database, delete: bool = True) -> None:
        self._raw.drop(raw_handle(db), delete)

    def commit(self) -> None:
        self._snapshot = NO_SNAPSHOT
        self._raw.commit()

    def abort(self) -> None:
        self._snapshot = NO_SNAPSHOT
        self._raw.abort()

    def _handle(self, db: Database | None) -> Any:
        return raw_handle(self._db if db is None else db)


class WriteTransaction(Transaction):
    """A write transaction, or any child of one. LMDB answers its lookups."""

    __slots__ = ("_changes", "_filters")

    _changes: Changes
    _filters: StoreFilters

    def drop(self, db: Database, delete: bool = True) -> None:
        with self._filters.store.scan_lock:  # a scan may be using the handle
            target = filter_of(db) if isinstance(db, Database) else None
            is_ours = target and target.owner() is self._filters
            if target and target.name is not None and is_ours and is_open(self._raw):
                if delete is None or delete:
                    self._changes.note_drop(target)
                else:
                    self._changes.note_emptied(target)
            super().drop(db, delete)
        self._changes.certain = True

    def commit(self) -> None:
        try:
            if self._changes.parent:
                self._changes.commit_into(self._changes.parent, self._raw.commit)
            else:
                self._commit_to_store()
        finally:
            self.abort()  # if interrupted, it is still open, and must not go on without its keys

    def _commit_to_store(self) -> None:
        changes, filters = self._changes, self._filters
        if changes.certain:
            txn_id, newest_id = self._raw.id(), filters.store.newest_id
            proof.commit(filters.files, txn_id, changes.record, self._raw.commit, newest_id)
        else:
            self._raw.commit()
        if changes.opened:
            filters.trust(changes.still_open())

    def abort(self) -> None:
        self._raw.abort()
        self._changes.forget()
        self._filters.store.writers.discard(self)

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is None and is_open(self._raw):
            self.commit()
        else:
            self.abort()


def begin_reader(
    env: EnvironmentCore, filters: StoreFilters, db: Database, buffers: Any
) -> Transaction:
    """Waits until a scan is between transactions, since it may have the last reader slot."""
    store, txn = filters.store, Transaction._unbegun(env, db)
    with store.compaction_lock, store.scan_lock:
        txn._began_at = filters.clock
        txn._raw = store.raw.begin(raw_handle(db), None, False, buffers)
        txn._snapshot = proof.snapshot_of(txn._raw.id(), store.newest_id())
    return txn


def begin_writer(
    env: EnvironmentCore, filters: StoreFilters, db: Database, parent: Any, write: Any, buffers: Any
) -> Transaction:
    """Waits for a scan too: its snapshot would stop LMDB from reusing the pages that we free."""
    store, txn = filters.store, WriteTransaction._unbegun(env, db)
    if parent is None:
        with store.compaction_lock, store.scan_lock:
            store.writers.add(txn)
    try:
        txn._raw = store.raw.begin(raw_handle(db), raw_transaction(parent), write, buffers)
    except BaseException:
        store.writers.discard(txn)
        raise
    txn._filters, txn._changes = filters, Changes(parent and parent._changes, writes=bool(write))
    return txn


def raw_transaction(txn: Any) -> Any:
    """What py-lmdb takes in place of `txn`. It rejects other types itself."""
    return txn._raw if isinstance(txn, Transaction) else txn


def changes_of(txn: Transaction) -> Changes:
    return txn._changes


def began_at(txn: Transaction) -> int:
    """On its store's clock."""
    return txn._began_at
