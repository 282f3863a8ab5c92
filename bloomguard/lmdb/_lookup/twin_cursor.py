"""Cursors in Python: the reference for cursor.h."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import lmdb

from bloomguard.lmdb._lookup.twin import (
    TransactionCore,
    filter_of,
    is_freed_when_dropped,
    judge,
    note_pair,
    write,
)
from bloomguard.lmdb._lookup.twin_state import key_bytes

# Each is named, so that a method that we do not know cannot write unnoticed.
_READS = (
    "close count first first_dup get item iternext iternext_dup iternext_nodup iterprev "
    "iterprev_dup iterprev_nodup key last last_dup next next_dup next_nodup prev prev_dup "
    "prev_nodup set_key set_key_dup set_range set_range_dup value _iter_from"
).split()


class CursorCore:
    __slots__ = ("_raw", "db", "txn")

    _raw: "lmdb.Cursor[Any]"
    db: Any
    txn: Any

    @classmethod
    def _over(cls, raw: "lmdb.Cursor[Any]", db: Any, txn: TransactionCore) -> Self:
        cursor = object.__new__(cls)
        cursor._raw, cursor.db, cursor.txn = raw, db, txn
        return cursor

    def put(
        self,
        key: Any = None,
        value: Any = b"",
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
    ) -> Any:
        return self._write(self._raw.put, key, value, dupdata, overwrite, append)

    def replace(self, key: Any = None, value: Any = b"") -> Any:
        return self._write(self._raw.replace, key, value)

    def pop(self, key: Any = None) -> Any:
        return self._write(self._raw.pop, key)

    def delete(self, dupdata: bool = False) -> Any:
        return self._write(self._raw.delete, dupdata)

    def _write(self, method: Any, *arguments: Any) -> Any:
        return write(self.txn, method, filter_of(self.db), *arguments)

    def _note_pair(self, item: Any) -> Any:
        return note_pair(self.txn, filter_of(self.db), item)

    def getmulti(
        self,
        keys: Any,
        dupdata: Any = False,
        dupfixed_bytes: Any = None,
        keyfixed: Any = False,
        values: Any = True,
    ) -> Any:
        db, remaining = filter_of(self.db), iter(keys)
        asked = passed = 0

        def candidates() -> Iterator[Any]:
            nonlocal asked, passed
            absent = None
            for key in remaining:
                if absent is not None:
                    db.count("skipped")
                outcome = judge(self.txn, db, key)
                absent = key_bytes(key) if outcome == "skipped" else None
                if absent is None:
                    db.count(outcome)
                    asked, passed = asked + 1, passed + (outcome == "found")
                    yield key
            if absent is not None:
                yield absent  # the last key decides where the cursor is left

        found = self._raw.getmulti(candidates(), dupdata, dupfixed_bytes, keyfixed, values)
        if isinstance(found, list) and len(found) < asked:  # duplicates hide some misses
            db.count_misses(asked - len(found), max(0, passed - len(found)))
        return found


def _forward(name: str) -> Callable[..., Any]:
    def method(self: CursorCore, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self._raw, name)(*args, **kwargs)
        if "iter" in name and is_freed_when_dropped(self.txn):
            return iter(result.__next__, self)  # the sentinel keeps our transaction alive
        return result

    method.__name__ = method.__qualname__ = name
    return method


for _name in _READS:
    setattr(CursorCore, _name, _forward(_name))
