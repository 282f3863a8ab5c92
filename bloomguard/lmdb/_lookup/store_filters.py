"""All the filters of one open store."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from bloomguard._common.sizing import SizingPolicy
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.shared import attach
from bloomguard.lmdb._files.store import RawTransaction, Store, is_open
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.kernel import StoreCore


class StoreFilters(StoreCore):
    """Holds no reference to the Environment, so that dropping that still closes the store."""

    def __init__(self, store: Store, directory: Path, policy: SizingPolicy) -> None:
        self.store = store
        self.policy = policy
        self.closed = False
        self.enabled = True
        self.clock = 0
        self.by_name: dict[bytes | None, DatabaseFilter] = {}
        self.files = attach(store, directory, policy, store.as_found)
        self.rejoining = threading.RLock()
        self.on_new_databases: weakref.WeakMethod[Callable[[], None]] | None = None
        self._directory = directory
        self._borrowers: weakref.WeakSet[RawTransaction] = weakref.WeakSet()
        self._point_at(store)

    def add(self, db: DatabaseFilter) -> DatabaseFilter:
        """There is one for each name, however often it is opened."""
        db.enabled = self.enabled
        return self.by_name.setdefault(db.name, db)

    def databases(self) -> list[DatabaseFilter]:
        """Those that are open, and so have a filter or are due one."""
        return [db for db in list(self.by_name.values()) if db.trusted]

    def set_enabled(self, enabled: bool) -> None:
        self.enabled = enabled
        for db in list(self.by_name.values()):
            db.enabled = enabled

    def trust(self, opened: Iterable[DatabaseFilter]) -> None:
        """Start guarding handles that LMDB will now keep open."""
        with self.store.scan_lock:
            if self.closed or any(map(is_open, self._borrowers)):
                return
            for db in opened:
                if not db.trusted:
                    self.clock += 1
                    db.refresh()
                    db.usable_from, db.opened_in = self.clock, None
        if self.on_new_databases and (notify := self.on_new_databases()):
            notify()

    def note_borrowing(self, reader: RawTransaction, began_at: int) -> None:
        """A database that is new to a reader borrows a number, which LMDB frees when it ends.

        Any handle opened since the reader began, or until it ends, may have the same number.
        """
        with self.store.scan_lock:
            self._borrowers.add(reader)
            for db in self.databases():
                if db.usable_from > began_at and db.name is not None:
                    db.distrust()

    def note_transactions_ended(self) -> None:
        """Leave the lookups of every open transaction to py-lmdb, which will raise."""
        self.clock += 1
        for db in self.databases():
            db.usable_from = self.clock

    def rejoin_if_needed(self) -> None:
        """Move to new shared files if ours were deleted, or describe an earlier data file."""
        with self.rejoining:
            old, store = self.files, self.store
            if old.is_usable() and (old.ledger.identity != store.identity or old.was_removed()):
                if found := store.status():
                    self.files = attach(store, self._directory, self.policy, found)
                else:  # the directory now belongs to the store that took our path
                    self.files = FilterStore.in_memory(store.identity, self.policy)
                old.close()
                for db in self.databases():
                    db.refresh()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Make new transactions wait for the compaction lock."""
        self._point_at(None)
        try:
            yield
        finally:
            self._point_at(self.store)

    def _point_at(self, store: Store | None) -> None:
        self.raw = store.raw if store else None
        self.watch_ids(store.ids if store else None)

    def stop_answering(self) -> None:
        """For good. It also ends any scan."""
        self.closed = True
        with self.store.scan_lock:
            for db in self.databases():
                db.distrust()
        self.watch_ids(None)

    def close_files(self) -> None:
        with self.rejoining:
            self.files.close()

    def after_fork(self) -> None:
        self.rejoining = threading.RLock()
        self.store.after_fork()
        self.files.after_fork()
