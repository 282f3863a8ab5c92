"""Builds one database's filter, online, and checks one against the store."""

import contextlib

from bloomguard._common.reports import Progress
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError
from bloomguard.filter._bloom import BloomFilter
from bloomguard.filter._memory import zeroed_bits
from bloomguard.lmdb import _proof
from bloomguard.lmdb._database import Database
from bloomguard.lmdb._scan import UnguardableError, count_keys, has_integer_keys, scan
from bloomguard.lmdb._sidecar import Sidecar
from bloomguard.lmdb._store import Store

_USUAL_INTEGER_WIDTH = 8


def build(
    store: Store, sidecar: Sidecar, db: Database, policy: SizingPolicy, progress: Progress | None
) -> None:
    """Needs the build lock. The old filter goes on answering until the new one is whole."""
    total = count_keys(store, db)
    shape = policy.shape(db._label, total)
    draft = sidecar.create_filter(db._digest, shape, _key_width(store, db))
    try:
        with store.scan_gate:  # always taken before the commit lock
            _proof.list_draft(sidecar, draft, store.visible_id)
        # The scan has bits of its own, so that it never waits for writers nor they for it.
        scanned = BloomFilter._over(shape, draft.filter.seed, zeroed_bits(shape.nbytes))
        done = 0
        for snapshot, keys, _ in scan(store, db):
            _proof.check_draft(sidecar, draft, snapshot)
            if not draft.fits(keys):
                raise UnguardableError("its integer keys differ in width")
            scanned.update(keys)
            done += len(keys)
            if progress:
                progress(db._label, done, max(done, total))
        _proof.publish(sidecar, draft, scanned, done, snapshot)
    finally:
        with contextlib.suppress(BloomguardError):  # closed meanwhile
            with sidecar.commit_lock:
                sidecar.ledger.strike_off_draft(db._digest)
            sidecar.sweep()


def count_missing(
    store: Store, sidecar: Sidecar, db: Database, progress: Progress | None
) -> tuple[int, int] | None:
    """The keys checked, and those that the filter calls absent. None if it stopped answering."""
    if (bloom := db._bloom) is None:
        return None
    checked = missing = 0
    total = count_keys(store, db) if progress else 0
    for snapshot, keys, _ in scan(store, db):
        if absent := bloom.filter.contains_many(keys).count(False):
            with sidecar.commit_lock:
                if _proof.doubt(sidecar.ledger, bloom, snapshot):
                    return (checked, missing) if missing else None
        checked += len(keys)
        missing += absent
        if progress:
            progress(db._label, checked, max(checked, total))
    return checked, missing


def _key_width(store: Store, db: Database) -> int:
    if not has_integer_keys(store, db):
        return 0
    some_keys = next(scan(store, db)).keys
    width = len(some_keys[0]) if some_keys else _USUAL_INTEGER_WIDTH
    if width not in (4, 8):
        raise UnguardableError("its integer keys are not 4 or 8 bytes wide")
    return width
