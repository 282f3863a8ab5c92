"""Checks one database's filter against the store."""

from collections.abc import Iterator

from bloomguard._common.reports import Progress
from bloomguard._common.verify import Comparison, compare
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._upkeep.scan import count_keys, scan


def verify(
    store: Store, files: FilterStore, db: DatabaseFilter, progress: Progress | None
) -> Comparison | None:
    """None if the filter stopped answering. One that lacks a key is unlisted."""
    if (bloom := db.bloom) is None:
        return None
    total, snapshot = count_keys(store, db) if progress else 0, 0

    def chunks() -> Iterator[list[bytes]]:
        nonlocal snapshot
        for chunk in scan(store, db):
            snapshot = chunk.snapshot
            yield chunk.keys

    def confirm(suspects: list[bytes]) -> int | None:
        with files.commit_lock:
            return None if proof.doubt(files.ledger, bloom, snapshot) else len(suspects)

    def report(checked: int) -> None:
        if progress:
            progress(db.label, checked, max(checked, total))

    comparison = compare(bloom.filter, chunks(), confirm, report)
    if comparison and comparison.missing:
        with files.commit_lock:
            files.ledger.unlist(db.digest)
    return comparison
