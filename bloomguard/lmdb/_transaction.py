"""Transactions. `get` is in the kernel; here every way to write is noted for the filters."""

from collections.abc import Mapping
from types import GenericAlias
from typing import TYPE_CHECKING, Any, Self

import lmdb

from bloomguard.lmdb import _proof
from bloomguard.lmdb._changes import Changes
from bloomguard.lmdb._cursor import Cursor
from bloomguard.lmdb._database import Database, raw_handle
from bloomguard.lmdb._kernel import EnvironmentCore, TransactionCore
from bloomguard.lmdb._twin import NO_SNAPSHOT

if TYPE_CHECKING:
    from bloomguard.lmdb._environment import Environment


class Transaction(TransactionCore):
    """py-lmdb's Transaction. In a read transaction, `get` skips LMDB for most absent keys."""

    __slots__ = ("__weakref__",)
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    env: "Environment"
    _db: Database

    def __new__(
        cls,
        env: "Environment",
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
    def _unbegun(cls, env: "Environment", db: Database | None) -> Self:
        txn = TransactionCore.__new__(cls)
        txn.env, txn._db = env, env._main if db is None else db
        txn._snapshot, txn._born = NO_SNAPSHOT, 0
        return txn

    @property
    def _changes(self) -> Changes:
        return Changes(None, writes=False)  # kept by nobody: LMDB refuses the write

    def id(self) -> int:
        return self._raw.id()

    def stat(self, db: Database | None = None) -> Mapping[str, Any]:
        return self._raw.stat(self._handle(db))

    def cursor(self, db: Database | None = None) -> Cursor:
        return Cursor._over(self._raw.cursor(self._handle(db)), db or self._db, self)

    def put(
        self,
        key: Any,
        value: Any = b"",
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
        db: Database | None = None,
    ) -> bool:
        changes = self._changes
        if db is None:
            db = self._db
        stored = self._raw.put(changes.note(db, key), value, dupdata, overwrite, append, db._raw)
        if not changes.certain:
            changes.note_put(stored, overwrite, append)
        return stored

    def replace(self, key: Any, value: Any = b"", db: Database | None = None) -> Any:
        key = self._changes.note(self._db if db is None else db, key)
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

    __slots__ = ("_changes",)

    _changes: Changes

    def drop(self, db: Database, delete: bool = True) -> None:
        with self.env._keeper.store.scan_gate:  # a scan may be using the handle
            is_named = isinstance(db, Database) and db._name is not None
            if is_named and db._owner is self._db._owner and self._is_open():
                if delete is None or delete:
                    self._changes.note_drop(db)
                else:
                    self._changes.note_emptied(db)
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
        changes, keeper = self._changes, self.env._keeper
        if changes.certain:
            txn_id, newest_id = self._raw.id(), keeper.store.newest_id
            _proof.commit(keeper.sidecar, txn_id, changes.record, self._raw.commit, newest_id)
        else:
            self._raw.commit()
        if changes.opened:
            self.env._trust(changes.still_open())

    def abort(self) -> None:
        self._raw.abort()
        self._changes.forget()
        self.env._store.writers.discard(self)

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is None and self._is_open():
            self.commit()
        else:
            self.abort()

    def _is_open(self) -> bool:
        try:
            self._raw.id()
        except lmdb.Error:
            return False
        return True
