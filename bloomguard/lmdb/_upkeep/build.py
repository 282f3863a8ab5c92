"""Builds one database's filter, while readers and writers carry on."""

import os
from collections.abc import Generator, Iterator

from bloomguard._common.reports import Progress
from bloomguard._runtime import clock
from bloomguard._runtime.waiting import sleep
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.store_filters import SECONDS_BETWEEN_LOOKS, StoreFilters
from bloomguard.lmdb._upkeep.need import Need
from bloomguard.lmdb._upkeep.scan import UnguardableError, count_entries, has_flag, scan

_USUAL_INTEGER_WIDTH = 8


def build(need: Need, files: FilterStore, progress: Progress | None) -> Iterator[None]:
    """Needs the build lock. The old filter goes on answering until the new one is whole.

    It yields after each chunk, with no transaction open, and can be dropped there.
    """
    filters, db = need.filters, need.db
    pid, total = os.getpid(), (yield from _count_keys(filters, files, db))
    shape = filters.policy.shape(db.label, need.keys_to_size_for(total))
    try:
        draft = files.create_filter(db.digest, shape, _key_width(filters, files, db))
        if clock.now() < files.joined_at + SECONDS_BETWEEN_LOOKS:
            sleep(SECONDS_BETWEEN_LOOKS)
        proof.list_draft(files, draft, filters.store)
        files.free_unlisted(keep=draft.token)
        # The scan has bits of its own, so that it never waits for writers nor they for it.
        (scanned, bits), done = draft.empty_copy(), 0
        for snapshot, keys, _ in scan(filters, db, files.ledger):
            proof.check_draft(files.ledger, draft, snapshot)
            if not draft.fits(keys):
                raise UnguardableError("its integer keys differ in width")
            scanned.update(keys)
            done += len(keys)
            if progress:
                progress(db.label, done, max(done, total))
            yield
        proof.publish(files, draft, bits, done, snapshot)
    finally:
        if os.getpid() == pid:  # a fork drops its copy of a build that its parent goes on with
            with Attempt():  # closed meanwhile
                files.commit_lock.run(lambda: files.ledger.unlist_draft(db.digest))
                files.free_unlisted()


def _count_keys(
    filters: StoreFilters, files: FilterStore, db: DatabaseFilter
) -> Generator[None, None, int]:
    if not has_flag(filters.store, db, "dupsort"):
        return count_entries(filters.store, db)
    total = 0
    for chunk in scan(filters, db, files.ledger):
        total += len(chunk.keys)
        yield
    return total


def _key_width(filters: StoreFilters, files: FilterStore, db: DatabaseFilter) -> int:
    if not has_flag(filters.store, db, "integerkey"):
        return 0
    some_keys = next(scan(filters, db, files.ledger)).keys
    width = len(some_keys[0]) if some_keys else _USUAL_INTEGER_WIDTH
    if width not in (4, 8):
        raise UnguardableError("its integer keys are not 4 or 8 bytes wide")
    return width
