"""How entries lie in LMDB. docs/cache.md has the layout.

Each entry has a number, which gives the order of storing. An index lists the entries by number and
by expiry, so that a read need write nothing. A long value is kept in pieces of one page: LMDB can
then reuse any free page, and mixed sizes do not fragment the file.
"""

import math
import struct
import time  # noqa: TID251 - expiry follows the wall clock, even one that a test has frozen
from itertools import islice
from typing import Any, NamedTuple

from bloomguard.cache._state import FIRST_VALID, State
from bloomguard.lmdb._api.environment import Environment
from bloomguard.lmdb._api.transaction import Transaction

NEVER = math.inf
HEADER = struct.Struct(">dQI")  # of an entry: expiry, number, further pieces

_BY_EXPIRY, _BY_NUMBER = b"e", b"n"
_EXPIRY_ROW = struct.Struct(">cdQ")
_NUMBER_ROW = struct.Struct(">cQI")  # row 0 holds the key, and the others the pieces
_SPARE_PAGES = [b"spare %d" % number for number in range(16)]  # keys of the main database
_LAST = 2**64 - 1  # higher than any entry's number
_PAGE_OVERHEAD = 32 + HEADER.size

# One large removal would leave a list of free pages that slows every later commit.
_ENTRIES_AT_ONCE = 32
_BYTES_AT_ONCE = 2**15


def wall_clock() -> float:
    return time.time()


class Entry(NamedTuple):
    value: bytes
    expires: float


class Tables:
    """Its methods take encoded keys and serialized values."""

    def __init__(self, env: Environment, state: State) -> None:
        self.env, self.state = env, state
        with env.begin(write=True) as txn:
            if env.stat()["entries"] == 0:
                state.mark_dirty()
            self.entries, self.index = env.open_db(b"entries", txn), env.open_db(b"index", txn)
        self._main, self._page_size = env.open_db(), env.stat()["psize"]

    def is_live(self, record: bytes | None) -> bool:
        if record is None:
            return False
        expires, number, _ = HEADER.unpack_from(record)
        return bool(number >= self.state.words[FIRST_VALID] and expires > time.time())

    def has(self, txn: Transaction, key: bytes) -> bool:
        return self.is_live(txn.get(key))

    def get(self, txn: Transaction, key: bytes) -> Entry | None:
        if not self.is_live(record := txn.get(key)):
            return None
        expires, number, pieces = HEADER.unpack_from(record)
        cursor = txn.cursor(self.index)
        cursor.set_key(_NUMBER_ROW.pack(_BY_NUMBER, number, 0))
        rest = islice(cursor.iternext(keys=False), 1, pieces + 1)
        return Entry(b"".join([record[HEADER.size :], *rest]), expires)

    def put(self, txn: Transaction, key: bytes, value: bytes, expires: float) -> bool:
        self._keep_spare_pages(txn)
        rows = txn.cursor(self.index)
        number, step = self._next_number(rows), self._page_size - _PAGE_OVERHEAD
        starts = range(step, len(value), step)
        rows.put(_NUMBER_ROW.pack(_BY_NUMBER, number, 0), key, True, True, True)  # appends
        for piece, start in enumerate(starts, 1):
            row = _NUMBER_ROW.pack(_BY_NUMBER, number, piece)
            rows.put(row, value[start : start + step], append=True)
        if expires != NEVER:
            rows.put(_EXPIRY_ROW.pack(_BY_EXPIRY, expires, number), key)
        if old := txn.replace(key, HEADER.pack(expires, number, len(starts)) + value[:step]):
            self._remove_rows(txn, old)
        return True

    def _next_number(self, rows: Any) -> int:
        after_last = _NUMBER_ROW.unpack(rows.key())[1] + 1 if rows.last() else 0
        return int(max(after_last, self.state.words[FIRST_VALID]))

    def touch(self, txn: Transaction, key: bytes, expires: float) -> bool:
        if not self.is_live(record := txn.get(key)):
            return False
        old, number, pieces = HEADER.unpack_from(record)
        txn.delete(_EXPIRY_ROW.pack(_BY_EXPIRY, old, number), db=self.index)
        if expires != NEVER:
            txn.put(_EXPIRY_ROW.pack(_BY_EXPIRY, expires, number), key, db=self.index)
        txn.put(key, HEADER.pack(expires, number, pieces) + record[HEADER.size :])
        return True

    def remove(self, txn: Transaction, key: bytes) -> bool:
        """Whether it was live."""
        if record := txn.pop(key):
            self._remove_rows(txn, record)
        return self.is_live(record)

    def _remove_rows(self, txn: Transaction, record: bytes) -> int:
        """Returns about the size of the entry."""
        expires, number, pieces = HEADER.unpack_from(record)
        if expires != NEVER:
            txn.delete(_EXPIRY_ROW.pack(_BY_EXPIRY, expires, number), b"", self.index)
        for piece in range(pieces + 1):
            txn.delete(_NUMBER_ROW.pack(_BY_NUMBER, number, piece), b"", self.index)
        return int(len(record) + pieces * self._page_size)

    def void_all(self, txn: Transaction) -> None:
        """It takes effect at once, and needs no room."""
        self.state.words[FIRST_VALID] = self._next_number(txn.cursor(self.index))

    def release_pages(self, txn: Transaction) -> None:
        """It always writes, since LMDB reuses the pages that a commit freed only after another."""
        for key in _SPARE_PAGES:
            txn.delete(key, db=self._main)
        txn.put(b"tick", b"", db=self._main)

    def _keep_spare_pages(self, txn: Transaction) -> None:
        """Deleting needs free pages too. Without these, a full disk could never be emptied."""
        if not txn.cursor(self._main).set_key(_SPARE_PAGES[0]):
            for key in _SPARE_PAGES:
                txn.put(key, bytes(self._page_size - _PAGE_OVERHEAD), db=self._main)

    def evict(self, txn: Transaction, at_most: int = _ENTRIES_AT_ONCE) -> int:
        """Remove a few entries: dead ones, or else the oldest. Returns how many."""
        dead = self.remove_dead(txn, time.time(), at_most)
        return dead or self._remove_before(txn, _NUMBER_ROW.pack(_BY_NUMBER, _LAST, 0), at_most)

    def remove_dead(self, txn: Transaction, now: float, at_most: int = _ENTRIES_AT_ONCE) -> int:
        """Remove a few entries that are void or expired. Returns how many."""
        first_live = _EXPIRY_ROW.pack(_BY_EXPIRY, max(0.0, now), _LAST)
        return self.remove_void(txn, at_most) or self._remove_before(txn, first_live, at_most)

    def remove_void(self, txn: Transaction, at_most: int = _ENTRIES_AT_ONCE) -> int:
        first_valid = _NUMBER_ROW.pack(_BY_NUMBER, self.state.words[FIRST_VALID], 0)
        return self._remove_before(txn, first_valid, at_most)

    def _remove_before(self, txn: Transaction, end_row: bytes, at_most: int) -> int:
        """Remove the entries of the first rows of that kind."""
        rows, removed, freed = txn.cursor(self.index), 0, 0
        while removed < at_most and freed < _BYTES_AT_ONCE:
            if not rows.set_range(end_row[:1]) or rows.key() >= end_row:
                break
            freed += self._remove_rows(txn, txn.pop(rows.value()))
            removed += 1
        return removed

    def count(self, txn: Transaction) -> int:
        return int(txn.stat(self.entries)["entries"])

    def bytes_used(self, txn: Transaction) -> int:
        pages = 0
        for db in (self.entries, self.index):
            stat = txn.stat(db)
            pages += stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"]
        return int(pages * self._page_size)
