"""Reads a database's keys in short transactions: a long reader would pin pages and fill the map."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import lmdb

from bloomguard._errors import BloomguardError
from bloomguard._runtime import clock
from bloomguard.lmdb._files.ledger import Ledger
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.kernel import keys_from
from bloomguard.lmdb._lookup.proof import OvertakenError
from bloomguard.lmdb._lookup.store_filters import StoreFilters

# A transaction ends at whichever of these comes first.
_CHUNK_KEYS = 4096
_CHUNK_SECONDS = 0.005
COMMITS_BEHIND = 8  # recording.h repeats it

_SMALL_STORE_PAGES = 256
_OUT_OF_ORDER = "its keys are not in the order that py-lmdb compares them in"


class UnguardableError(BloomguardError):
    """No filter can speak for this database as it is."""


class DroppedError(BloomguardError):
    """Another process dropped the database. Its handle works again if it is created anew."""


class Chunk(NamedTuple):
    snapshot: int
    keys: list[bytes]
    is_last: bool


def scan(
    filters: StoreFilters, db: DatabaseFilter, ledger: Ledger | None = None
) -> Iterator[Chunk]:
    """Every key that stays in the database throughout, in at least one chunk, perhaps empty.

    The holder of the build lock gives its `ledger`, so that its reader can be freed if it dies.
    """
    store, chunk = filters.store, None
    with store.without_readahead() if _keys_are_sparse(store, db) else contextlib.nullcontext():
        while chunk is None or not chunk.is_last:
            with store.scan_lock, _handle_open(db):
                chunk = _read_in_transaction(filters, db, ledger, chunk)
            if not store.has_locks and store.newest_id() != chunk.snapshot:
                raise OvertakenError("with lock=False, nobody may write during a scan")
            yield chunk


def count_entries(store: Store, db: DatabaseFilter) -> int:
    """At once. With `dupsort` it counts values, not keys."""
    return int(_stat(store, db)["entries"])


def has_flag(store: Store, db: DatabaseFilter, flag: str) -> bool:
    with store.scan_lock, _handle_open(db):
        return bool(dict(db.raw.flags())[flag])


def _stat(store: Store, db: DatabaseFilter) -> Any:
    with store.scan_lock, _handle_open(db):
        if db.name is None:
            return store.raw.stat()  # needs no reader slot
        with store.reading() as txn:
            return txn.stat(db.raw)


def _keys_are_sparse(store: Store, db: DatabaseFilter) -> bool:
    """Whether reading ahead would fetch mostly large values, or other databases."""
    with store.scan_lock, _handle_open(db):
        pages = store.raw.info()["last_pgno"]
    return bool(pages > max(_SMALL_STORE_PAGES, 4 * _stat(store, db)["leaf_pages"]))


@contextlib.contextmanager
def _handle_open(db: DatabaseFilter) -> Iterator[None]:
    """Needs the scan lock, for which whatever would close the handle waits.

    The caller takes that itself: an interrupted generator would hold it until it is collected.
    """
    if not db.trusted:
        raise BloomguardError("the database or its environment was closed during the scan")
    try:
        yield
    except lmdb.BadDbiError:
        raise DroppedError("another process dropped the database") from None


def _read_in_transaction(
    filters: StoreFilters, db: DatabaseFilter, ledger: Ledger | None, previous: Chunk | None
) -> Chunk:
    store = filters.store
    with store.reading(db.raw) as txn:
        try:
            filters.scan_snapshot = snapshot = txn.id()
            if ledger:
                ledger.scan_reader = store.own_reader(snapshot)
            return _read_after(store, txn.cursor(), snapshot, previous)
        finally:
            filters.scan_snapshot = 0
            if ledger:
                ledger.scan_reader = None


def _read_after(
    store: Store, cursor: "lmdb.Cursor[memoryview]", snapshot: int, previous: Chunk | None
) -> Chunk:
    if previous is None:
        more = cursor.first()
    elif (more := cursor.set_range(previous.keys[-1])) and cursor.key() == previous.keys[-1]:
        more = cursor.next_nodup()
    elif snapshot == previous.snapshot:
        raise UnguardableError(_OUT_OF_ORDER)
    keys: list[bytes] = []
    layout, deadline = store.page_layout(), clock.now() + _CHUNK_SECONDS
    last_tolerated = snapshot + (COMMITS_BEHIND if store.has_locks else 0)
    while more:
        page = keys_from(cursor.key(), *layout) if layout else [bytes(cursor.key())]
        if len(page) > 1 and not cursor.set_key(page[-1]):
            raise UnguardableError(_OUT_OF_ORDER)
        keys += page
        more = cursor.next_nodup()
        is_behind = store.newest_id() > last_tolerated
        if is_behind or len(keys) >= _CHUNK_KEYS or clock.now() > deadline:
            break
    return Chunk(snapshot, keys, is_last=not more)
