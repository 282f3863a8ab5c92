"""Opens databases, and follows which handles LMDB keeps open. DatabaseFilter says why."""

from typing import Any

import lmdb

from bloomguard.lmdb._api.database import Database, filter_of
from bloomguard.lmdb._api.transaction import (
    Transaction,
    began_at,
    changes_of,
    raw_transaction,
)
from bloomguard.lmdb._files.store import RawDatabase
from bloomguard.lmdb._lookup.store_filters import StoreFilters


class Handles:
    """One handle for each name, however often it is opened. `flags` are py-lmdb's."""

    def __init__(self, filters: StoreFilters) -> None:
        self._filters, self._store = filters, filters.store
        self._by_name: dict[bytes | None, Database] = {}
        self.main: Database = self._handle(None, self._store.raw.open_db())
        filters.trust([filter_of(self.main)])

    def open_read_only(self, name: bytes, create: bool, flags: dict[str, Any]) -> Database:
        """In a read-only environment, py-lmdb's own transaction keeps the handle open."""
        db = self._handle(name, self._store.raw.open_db(name, create=create, **flags))
        self._filters.trust([filter_of(db)])
        return db

    def open_in(
        self, txn: Transaction, name: bytes, create: bool, flags: dict[str, Any]
    ) -> Database:
        def open_db(create: bool) -> Database:
            raw = self._store.raw.open_db(name, raw_transaction(txn), create=create, **flags)
            return self._handle(name, raw)

        raw_transaction(txn).id()  # raises if it has ended, which py-lmdb's open_db overlooks
        if (changes := changes_of(txn)) is None:
            with self._store.scan_lock:
                db = open_db(create)
                if filter_of(db).usable_from > began_at(txn):
                    self._filters.note_borrowing(raw_transaction(txn), began_at(txn))
            return db
        try:
            db = open_db(create=False)
        except lmdb.NotFoundError:
            changes.note(filter_of(self.main), self._store.key_in_main(name))
            db = open_db(create)
            changes.note_created(filter_of(db))
        changes.note_open(filter_of(db))
        return db

    def _handle(self, name: bytes | None, raw: RawDatabase) -> Database:
        if name not in self._by_name:
            self._by_name.setdefault(name, Database(self._filters, name, self._store))
        filter_of(self._by_name[name]).raw = raw
        return self._by_name[name]
