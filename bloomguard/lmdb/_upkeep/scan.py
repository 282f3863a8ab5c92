"""Reads a database's keys in short transactions: a long reader would pin pages and fill the map."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import lmdb

from bloomguard._errors import BloomguardError
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.proof import OvertakenError

_CHUNK_KEYS = 4096
_SLICE_KEYS = 512


class UnguardableError(BloomguardError):
    """No filter can speak for this database as it is."""


class DroppedError(BloomguardError):
    """Another process dropped the database. Its handle works again if it is created anew."""


class Chunk(NamedTuple):
    snapshot: int
    keys: list[bytes]
    is_last: bool


def scan(store: Store, db: DatabaseFilter) -> Iterator[Chunk]:
    """Every key that stays in the database throughout, in at least one chunk, perhaps empty."""
    chunk = None
    while chunk is None or not chunk.is_last:
        with _reading(store, db):
            chunk = _read_after(store, db, chunk)
        if not store.has_locks and store.newest_id() != chunk.snapshot:
            raise OvertakenError("with lock=False, nobody may write during a scan")
        yield chunk


def count_keys(store: Store, db: DatabaseFilter) -> int:
    with _reading(store, db):
        if not db.raw.flags()["dupsort"]:  # there LMDB counts values
            return store.raw.begin().stat(db.raw)["entries"]
    return sum(len(chunk.keys) for chunk in scan(store, db))


def has_integer_keys(store: Store, db: DatabaseFilter) -> bool:
    with _reading(store, db):
        return bool(db.raw.flags()["integerkey"])


@contextlib.contextmanager
def _reading(store: Store, db: DatabaseFilter) -> Iterator[None]:
    """Keeps the handle open: whatever would close it waits for the scan lock."""
    with store.scan_lock:
        if not db.trusted:
            raise BloomguardError("the database or its environment was closed during the scan")
        try:
            yield
        except lmdb.BadDbiError:
            raise DroppedError("another process dropped the database") from None


def _read_after(store: Store, db: DatabaseFilter, previous: Chunk | None) -> Chunk:
    with store.raw.begin(db.raw) as txn:
        cursor = txn.cursor()
        if previous is None:
            more = cursor.first()
        elif (more := cursor.set_range(previous.keys[-1])) and cursor.key() == previous.keys[-1]:
            more = cursor.next_nodup()
        elif txn.id() == previous.snapshot:
            raise UnguardableError("its keys are not in the order that py-lmdb compares them in")
        keys: list[bytes] = []
        remaining = cursor.iternext_nodup() if more else iter(())
        while True:
            wanted = len(keys) + _SLICE_KEYS
            keys += islice(remaining, _SLICE_KEYS)
            is_last = len(keys) < wanted
            if is_last or len(keys) >= _CHUNK_KEYS or store.newest_id() != txn.id():
                return Chunk(txn.id(), keys, is_last)  # at once, if a writer is at work
