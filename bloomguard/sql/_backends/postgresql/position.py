"""A place in a key's log. Rows do not commit in order, so a place is a transaction snapshot."""

import hashlib
from typing import NamedTuple

from bloomguard.sql._backends.signals import LogBroken


class Snapshot(NamedTuple):
    """Sees the transactions before `horizon`, but for those that were running."""

    horizon: int
    running: frozenset[int]

    @classmethod
    def parse(cls, text: str) -> "Snapshot":
        _, horizon, running = text.split(":")
        return cls(int(horizon), frozenset(map(int, filter(None, running.split(",")))))

    def sees(self, xid: int) -> bool:
        return xid < self.horizon and xid not in self.running


def check_order(before: str, now: str) -> None:
    if int(now.split(":")[1]) < int(before.split(":")[1]):
        raise LogBroken("the server went back in time")


def check_nothing_unread(since: str, newest_dropped: int, dropped_under: str) -> None:
    """Raises LogBroken if rows may have been deleted that a reader at `since` had yet to read."""
    reader, dropper = Snapshot.parse(since), Snapshot.parse(dropped_under)
    if newest_dropped >= reader.horizon or any(
        xid <= newest_dropped and dropper.sees(xid) for xid in reader.running
    ):
        raise LogBroken("its log was shortened before this process had read it")


class Partitions:
    """The versions of a table's partitions, as `partitions()` gives them."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.digest = hashlib.sha256(text.encode()).hexdigest()
        self.versions = set(filter(None, text.split(",")))

    def oids(self) -> list[int]:
        return sorted(int(version.split(":")[0]) for version in self.versions)

    def with_rows_since(self, earlier: "Partitions") -> list[int]:
        """Those that can hold rows, and are new or changed."""
        changed = (version.split(":") for version in self.versions - earlier.versions)
        return sorted(int(oid) for oid, kind, *_ in changed if kind == "r")
