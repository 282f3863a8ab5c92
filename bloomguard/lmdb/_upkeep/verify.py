"""Checks one database's filter against the store."""

from collections.abc import Iterator

from bloomguard._common.reports import Progress
from bloomguard._common.verify import Comparison, compare
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._upkeep.scan import count_entries, has_flag, scan


def verify(
    filters: StoreFilters, db: DatabaseFilter, progress: Progress | None
) -> Comparison | None:
    """None if the filter stopped answering. One that lacks a key is unlisted."""
    files, bloom = filters.files, db.bloom
    if files is None or bloom is None:
        return None
    total, snapshot = _count_keys(filters, db) if progress else 0, 0

    def chunks() -> Iterator[list[bytes]]:
        nonlocal snapshot
        for chunk in scan(filters, db):
            snapshot = chunk.snapshot
            yield chunk.keys
            filters.give_way()

    def confirm(suspects: list[bytes]) -> int | None:
        proof.wait_until_covered(files.ledger, snapshot)
        if proof.doubt(files.ledger, bloom, snapshot):
            return None
        return bloom.filter.contains_many(suspects).count(False)

    def report(checked: int) -> None:
        if progress:
            progress(db.label, checked, max(checked, total))

    comparison = compare(bloom.filter, chunks(), confirm, report)
    if comparison and comparison.missing:
        files.commit_lock.run(lambda: files.ledger.unlist(db.digest))
    return comparison


def _count_keys(filters: StoreFilters, db: DatabaseFilter) -> int:
    if has_flag(filters.store, db, "dupsort"):
        return sum(len(chunk.keys) for chunk in scan(filters, db))
    return count_entries(filters.store, db)
