"""Checks a filter against a scan of its table."""

import contextlib

from sqlalchemy import Connection

from bloomguard._common.reports import Progress
from bloomguard._errors import InstallError
from bloomguard.sql._feeds.base import CHUNK, Feed, Keys, Lost, Replica
from bloomguard.sql._slot import Slot
from bloomguard.sql._upkeep import Upkeep


def verify_filter(
    upkeep: Upkeep, connection: Connection, slot: Slot, progress: Progress | None
) -> tuple[int, int] | None:
    """The keys checked and the keys missing, or None if no filter is in use."""
    for _ in range(3):
        with contextlib.suppress(InstallError):
            if slot.replica is None:
                upkeep.load(connection, slot)
        replica = slot.replica
        if replica is None:
            break
        try:
            upkeep.feed.catch_up(connection, replica)
            checked, missing = _compare(upkeep.feed, connection, replica, progress)
        except Lost as lost:
            slot.lose(replica, f"{lost}; a new filter is on its way")
            continue
        if missing:
            slot.must_rescan = True
            slot.lose(replica, "verify() found stored keys missing from it; call rebuild()")
        return checked, missing
    return None


def _compare(
    feed: Feed, connection: Connection, replica: Replica, progress: Progress | None
) -> tuple[int, int]:
    def still_missing(keys: Keys) -> int:
        # They may have been committed since the last poll.
        with feed.connections.open() as other:
            feed.catch_up(other, replica)
        return replica.bloom.contains_many(keys).count(False)

    checked = missing = 0
    suspects: list[str | bytes] = []
    for keys in feed.scan(connection, replica):
        found = replica.bloom.contains_many(keys)
        suspects += (key for key, is_found in zip(keys, found, strict=True) if not is_found)
        checked += len(keys)
        if len(suspects) > 10 * CHUNK:
            missing, suspects = missing + still_missing(suspects), []
        if progress:
            progress(replica.target.name, checked, None)
    return checked, missing + still_missing(suspects)
