"""Environments and transactions in Python: the reference for _speedups.c, and its fallback."""

import os
import weakref
from typing import Any, Self

import lmdb

from bloomguard.lmdb._files.inherited import free_transaction
from bloomguard.lmdb._files.store import RawTransaction, is_open
from bloomguard.lmdb._lookup.proof import snapshot_of
from bloomguard.lmdb._lookup.twin_state import NO_SNAPSHOT


class DatabaseCore:
    __slots__ = ("_filter",)

    _filter: Any


def filter_of(db: Any) -> Any:
    """The filter behind a database handle. Anything else is refused as py-lmdb refuses it."""
    if not isinstance(db, DatabaseCore):
        raise TypeError("invalid type")
    return db._filter


class TransactionCore:
    __slots__ = (
        "_began_at",
        "_changes",
        "_db",
        "_permit",
        "_raw",
        "_snapshot",
        "_to_free_in",
        "env",
    )

    env: Any
    _raw: RawTransaction
    _db: Any
    _snapshot: int
    _began_at: int  # on the store's clock
    _changes: Any  # None in a reader, and once it has ended
    _permit: object
    _to_free_in: int  # the pid of a fork that began it in an inherited store, or zero

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key`, or `default`. An absent key is usually answered from memory."""
        target = self._filter(db)
        outcome = judge(self, target, key)
        value = None if outcome == "skipped" else self._raw.get(key, None, target.raw)
        target.count(outcome)
        if value is None and outcome != "skipped":
            target.count_misses(1, int(outcome == "found"))
        return default if value is None else value

    def put(
        self,
        key: Any = None,
        value: Any = b"",
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
        db: Any = None,
    ) -> Any:
        target = self._filter(db)
        return write(
            self, self._raw.put, target, key, value, dupdata, overwrite, append, target.raw
        )

    def replace(self, key: Any = None, value: Any = b"", db: Any = None) -> Any:
        target = self._filter(db)
        return write(self, self._raw.replace, target, key, value, target.raw)

    def pop(self, key: Any = None, db: Any = None) -> Any:
        target = self._filter(db)
        return write(self, self._raw.pop, target, key, target.raw)

    def delete(self, key: Any = None, value: Any = b"", db: Any = None) -> Any:
        target = self._filter(db)
        return write(self, self._raw.delete, target, key, value, target.raw)

    def cursor(self, db: Any = None) -> Any:
        raw = self._raw.cursor(self._filter(db).raw)
        return _cursor_type(self.env)._over(raw, db or self._db, self)

    def commit(self) -> None:
        self._snapshot = NO_SNAPSHOT
        if self._changes is None:
            return self._raw.commit()
        try:
            self._changes.commit(self._raw)
        finally:
            try:
                self._raw.abort()  # if interrupted it is open, and must not go on without its keys
            finally:
                self._changes = self._permit = None

    def abort(self) -> None:
        self._snapshot = NO_SNAPSHOT
        try:
            self._raw.abort()
        finally:
            self._changes = self._permit = None

    def __enter__(self) -> Self:
        self._raw.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._changes is not None and exception[0] is None and is_open(self._raw):
            self.commit()
        else:
            self.abort()  # a reader's commit is the same

    def _free_when_dropped(self) -> None:
        self._to_free_in = os.getpid()
        weakref.finalize(self, free_transaction, self._raw, self._to_free_in).atexit = False

    def _filter(self, db: Any) -> Any:
        return filter_of(self._db if db is None else db)


def judge(txn: TransactionCore, db: Any, key: Any) -> str:
    if db.owner is not filter_of(txn._db).owner:
        return "no_filter"  # py-lmdb will raise
    outcome: str = db.judge(key, txn._snapshot, txn._began_at)
    if outcome == "skipped" and txn._changes is not None:
        outcome = txn._changes.judge_again(db, key, txn._snapshot, txn._began_at)
    return outcome


def is_freed_when_dropped(txn: TransactionCore) -> bool:
    return bool(txn._to_free_in)


def write(txn: TransactionCore, method: Any, db: Any, first: Any, *others: Any) -> Any:
    """Call py-lmdb's put, replace, pop or delete, of a transaction or a cursor, and note it."""
    if (changes := txn._changes) is None:
        return method(first, *others)  # LMDB refuses
    name = method.__name__
    if name in ("put", "replace"):
        first = changes.note(db, first)
    was_in_doubt, changes.in_doubt = changes.in_doubt, True  # stays so if LMDB raises
    result = method(first, *others)
    changes.in_doubt = was_in_doubt
    if name == "put":
        changes.note_put(db, result, overwrite=others[2], append=others[3])
    elif name == "replace":
        changes.certain = True
    elif result is not None and result is not False:
        changes.certain = True
        changes.filters.deletes += 1
    return result


def note_pair(txn: TransactionCore, db: Any, item: Any) -> Any:
    """The item for `putmulti` to write. Its iterator may have ended the transaction."""
    return item if txn._changes is None else txn._changes.note_pair(db, item)


def _cursor_type(env: "EnvironmentCore") -> Any:
    return env._cursor_type


class EnvironmentCore:
    __slots__ = ("_changes_type", "_cursor_type", "_filters", "_main", "_transaction_type")

    _filters: Any
    _main: Any
    _transaction_type: type[TransactionCore]
    _cursor_type: Any
    _changes_type: type

    def _begin(self, db: Any, parent: Any, write: Any, buffers: Any, /) -> Any:
        """Any transaction. It may wait. The C kernel also starts writers and those of forks."""
        raise NotImplementedError

    def begin(
        self, db: Any = None, parent: Any = None, write: bool = False, buffers: bool = False
    ) -> Any:
        """Start a transaction, as py-lmdb does."""
        store, began_at = self._filters.raw, self._filters.clock
        is_a_fork = self._filters.is_inherited or self._filters.pid != os.getpid()
        if write or parent is not None or store is None or is_a_fork:
            return self._begin(db, parent, write, buffers)
        db = self._main if db is None else db
        try:
            raw = store.begin(filter_of(db).raw, None, False, buffers)
        except lmdb.Error:  # perhaps because of a scan or a compaction: `_begin` waits for them
            raw = None
        newest_id = self._filters.mapped_id()
        if raw is None or self._filters.raw is not store:
            del raw
            return self._begin(db, parent, write, buffers)
        txn = TransactionCore.__new__(self._transaction_type)
        txn.env, txn._raw, txn._db, txn._began_at = self, raw, db, began_at
        txn._snapshot, txn._changes = snapshot_of(raw.id(), newest_id or 0), None
        txn._to_free_in = 0
        return txn

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key` now, or `default`. An absent key usually needs no transaction."""
        target = filter_of(self._main if db is None else db)
        newest_id = self._filters.mapped_id()
        if (
            newest_id is not None
            and target.owner is filter_of(self._main).owner
            and target.judge(key, newest_id, self._filters.clock) == "skipped"
        ):
            target.count("skipped")
            return default
        with self.begin(db) as txn:
            return txn.get(key, default)
