"""Transactions. Their lookups, writes of one key and commits are in the kernel."""

from collections.abc import Mapping
from types import GenericAlias
from typing import Any

from bloomguard._runtime.process import notice_fork
from bloomguard.lmdb._api.database import Database, filter_of, raw_handle
from bloomguard.lmdb._files.store import is_open
from bloomguard.lmdb._lookup.changes import Changes
from bloomguard.lmdb._lookup.kernel import EnvironmentCore, TransactionCore
from bloomguard.lmdb._lookup.proof import snapshot_of
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._lookup.twin_state import NO_SNAPSHOT
from bloomguard.lmdb._upkeep.scan import COMMITS_BEHIND


class Transaction(TransactionCore):
    """py-lmdb's Transaction, with its methods and errors. `get` skips LMDB for most absent keys."""

    __slots__ = ("__weakref__",)
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    _db: Database
    _changes: Changes | None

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

    def id(self) -> int:
        return self._raw.id()

    def stat(self, db: Database | None = None) -> Mapping[str, Any]:
        return self._raw.stat(raw_handle(self._db if db is None else db))

    def drop(self, db: Database, delete: bool = True) -> None:
        if (changes := self._changes) is None or not isinstance(db, Database):
            return self._raw.drop(raw_handle(db), delete)  # py-lmdb refuses
        target = filter_of(db)
        notice_fork()
        with changes.filters.store.scan_lock:  # a scan may be using the handle
            if target.owner() is changes.filters and is_open(self._raw):
                if target.name is not None and (delete is None or delete):
                    changes.note_drop(target)
                else:
                    changes.note_emptied(target)
            was_in_doubt, changes.in_doubt = changes.in_doubt, True  # stays so if LMDB raises
            self._raw.drop(target.raw, delete)
        changes.in_doubt, changes.certain = was_in_doubt, True


def begin(
    env: EnvironmentCore, filters: StoreFilters, db: Database, parent: Any, write: Any, buffers: Any
) -> Transaction:
    """Any transaction that the kernel could not start at once."""
    notice_fork()
    store, txn = filters.store, TransactionCore.__new__(Transaction)
    txn.env, txn._db, txn._snapshot, txn._changes = env, db, NO_SNAPSHOT, None
    txn._to_free_in = 0
    try:
        if parent is not None:
            txn._raw = store.raw.begin(raw_handle(db), raw_transaction(parent), write, buffers)
            txn._began_at, txn._changes = filters.clock, parent._changes.child(writes=bool(write))
            txn._permit = parent  # keeps it alive
        elif write:
            txn._permit, txn._changes = _wait_to_write(filters), Changes(filters)
            txn._began_at = filters.clock
            txn._raw = store.raw.begin(raw_handle(db), None, True, buffers)
            txn._snapshot = snapshot_of(txn._raw.id() - 1, store.newest_id())
        else:
            with store.compaction_lock, store.scan_lock:  # a scan may have the last reader slot
                txn._began_at = filters.clock
                txn._raw = store.raw.begin(raw_handle(db), None, False, buffers)
                txn._snapshot = snapshot_of(txn._raw.id(), store.newest_id())
        if store.is_inherited:
            txn._free_when_dropped()
        return txn
    except BaseException:  # its traceback would keep the transaction open, and all writers waiting
        txn._permit = None
        if hasattr(txn, "_raw"):
            txn.abort()
            if store.is_inherited:
                txn._free_when_dropped()
        raise


def _wait_to_write(filters: StoreFilters) -> object:
    store = filters.store
    with store.compaction_lock:
        permit = filters.write_permit
    filters.look_for_files()  # before the store changes, which would break their seal
    if (scanned := filters.scan_snapshot) and store.newest_id() > scanned + COMMITS_BEHIND:
        with store.scan_lock:  # let it move on: LMDB cannot reuse pages that its snapshot has
            pass
    return permit


def raw_transaction(txn: Any) -> Any:
    """What py-lmdb takes in place of `txn`. It rejects other types itself."""
    return txn._raw if isinstance(txn, Transaction) else txn


def changes_of(txn: Transaction) -> Changes | None:
    """None for a reader, and for a transaction that has ended."""
    return txn._changes


def began_at(txn: Transaction) -> int:
    """On its store's clock."""
    return txn._began_at
