"""Cursors. Reads go straight to py-lmdb, and writes are noted for the filters."""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from types import GenericAlias
from typing import Any, Self

import lmdb

from bloomguard.lmdb._api.database import Database, filter_of
from bloomguard.lmdb._lookup.changes import Changes
from bloomguard.lmdb._lookup.kernel import TransactionCore


def _forward(name: str) -> Any:
    """py-lmdb's own method. Each is named, so that one we do not know cannot write unnoticed."""
    return property(attrgetter(f"_raw.{name}"))


class Cursor:
    """py-lmdb's Cursor. Its lookups also move it, so LMDB answers all of them."""

    __slots__ = ("_changes", "_raw", "db", "txn")
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    _raw: "lmdb.Cursor[Any]"
    _changes: Changes
    db: Database
    txn: Any

    def __new__(cls, db: Database, txn: Any) -> "Cursor":
        if db is None or not isinstance(txn, TransactionCore):
            raise TypeError("db and txn must come from bloomguard.lmdb")
        cursor: Cursor = txn.cursor(db)  # type: ignore[attr-defined]
        return cursor

    close = _forward("close")
    count = _forward("count")
    first = _forward("first")
    first_dup = _forward("first_dup")
    get = _forward("get")
    getmulti = _forward("getmulti")
    item = _forward("item")
    iternext = _forward("iternext")
    iternext_dup = _forward("iternext_dup")
    iternext_nodup = _forward("iternext_nodup")
    iterprev = _forward("iterprev")
    iterprev_dup = _forward("iterprev_dup")
    iterprev_nodup = _forward("iterprev_nodup")
    key = _forward("key")
    last = _forward("last")
    last_dup = _forward("last_dup")
    next = _forward("next")
    next_dup = _forward("next_dup")
    next_nodup = _forward("next_nodup")
    prev = _forward("prev")
    prev_dup = _forward("prev_dup")
    prev_nodup = _forward("prev_nodup")
    set_key = _forward("set_key")
    set_key_dup = _forward("set_key_dup")
    set_range = _forward("set_range")
    set_range_dup = _forward("set_range_dup")
    value = _forward("value")
    _iter_from = _forward("_iter_from")

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return iter(self._raw)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._raw.close()

    def put(
        self,
        key: Any,
        value: Any = b"",
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
    ) -> bool:
        changes = self._changes
        stored = self._raw.put(
            changes.note(filter_of(self.db), key), value, dupdata, overwrite, append
        )
        changes.note_put(stored, overwrite, append)
        return stored

    def putmulti(
        self,
        items: Iterable[tuple[Any, Any]],
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
    ) -> tuple[int, int]:
        changes = self._changes
        noted = changes.note_each(filter_of(self.db), items)
        consumed, added = self._raw.putmulti(noted, dupdata, overwrite, append)
        if consumed:
            changes.note_put(added, overwrite, append)
        return consumed, added

    def replace(self, key: Any, value: Any = b"") -> Any:
        old = self._raw.replace(self._changes.note(filter_of(self.db), key), value)
        self._changes.certain = True
        return old

    def pop(self, key: Any) -> Any:
        old = self._raw.pop(key)
        self._changes.certain |= old is not None
        return old

    def delete(self, dupdata: bool = False) -> bool:
        deleted = self._raw.delete(dupdata)
        self._changes.certain |= deleted
        return deleted


def wrap_cursor(raw: "lmdb.Cursor[Any]", db: Database, txn: Any, changes: Changes) -> Cursor:
    cursor = object.__new__(Cursor)
    cursor._raw, cursor.db, cursor.txn, cursor._changes = raw, db, txn, changes
    return cursor
