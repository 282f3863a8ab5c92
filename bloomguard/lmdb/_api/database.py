"""The handle that a program holds for a database."""

from collections.abc import Mapping
from typing import Any

from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.kernel import DatabaseCore
from bloomguard.lmdb._lookup.store_filters import StoreFilters


class Database(DatabaseCore):
    """What `Environment.open_db` returns. It stays usable across a compaction."""

    _filter: DatabaseFilter

    def __init__(self, owner: StoreFilters, name: bytes | None, store: Store) -> None:
        self._filter = owner.add(DatabaseFilter(owner, name, store))

    def flags(self, *args: Any) -> Mapping[str, Any]:
        return self._filter.raw.flags(*args)


def filter_of(db: object) -> DatabaseFilter:
    """Anything but a handle is refused as py-lmdb refuses it."""
    if not isinstance(db, Database):
        raise TypeError("invalid type")
    return db._filter


def raw_handle(db: Any) -> Any:
    """What py-lmdb takes in place of `db`. It rejects other types itself."""
    return db._filter.raw if isinstance(db, Database) else db
