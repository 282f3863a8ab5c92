"""Builds one database's filter, while readers and writers carry on."""

import contextlib

from bloomguard._common.reports import Progress
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._upkeep.scan import UnguardableError, count_keys, has_integer_keys, scan

_USUAL_INTEGER_WIDTH = 8


def build(
    store: Store,
    files: FilterStore,
    db: DatabaseFilter,
    policy: SizingPolicy,
    progress: Progress | None,
) -> None:
    """Needs the build lock. The old filter goes on answering until the new one is whole."""
    total = count_keys(store, db)
    shape = policy.shape(db.label, total)
    draft = files.create_filter(db.digest, shape, _key_width(store, db))
    try:
        with store.scan_lock:  # always taken before the commit lock
            proof.list_draft(files, draft, store.visible_id)
        # The scan has bits of its own, so that it never waits for writers nor they for it.
        scanned = draft.empty_copy()
        done = 0
        for snapshot, keys, _ in scan(store, db):
            proof.check_draft(files, draft, snapshot)
            if not draft.fits(keys):
                raise UnguardableError("its integer keys differ in width")
            scanned.update(keys)
            done += len(keys)
            if progress:
                progress(db.label, done, max(done, total))
        proof.publish(files, draft, scanned, done, snapshot)
    finally:
        with contextlib.suppress(BloomguardError):  # closed meanwhile
            with files.commit_lock:
                files.ledger.unlist_draft(db.digest)
            files.free_unlisted()


def _key_width(store: Store, db: DatabaseFilter) -> int:
    if not has_integer_keys(store, db):
        return 0
    some_keys = next(scan(store, db)).keys
    width = len(some_keys[0]) if some_keys else _USUAL_INTEGER_WIDTH
    if width not in (4, 8):
        raise UnguardableError("its integer keys are not 4 or 8 bytes wide")
    return width
