"""One guarded key: its current filter, if it has one, and its counters."""

import time

from bloomguard._common.backoff import Backoff
from bloomguard._common.reports import FilterStats, LookupCounts, State, StatusLog, filter_stats
from bloomguard._common.sizing import SpoilageCheck
from bloomguard.sql._feeds.base import Replica
from bloomguard.sql._target import Target


class Slot:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.replica: Replica | None = None
        self.trouble: str | None = None  # why it is not answering
        self.error: Exception | None = None  # what the last attempt to mend that raised
        self.must_rescan = False
        self.repairs = Backoff(longest=2.0)
        self.rebuilds = Backoff(first=0.5)
        self.counts = LookupCounts()
        self._spoilage = SpoilageCheck()
        self._log = StatusLog(target.name)

    @property
    def is_answering(self) -> bool:
        replica = self.replica
        return replica is not None and not replica.behind and self.trouble is None

    def adopt(self, replica: Replica, how: str) -> None:
        replica.adopted_at = time.monotonic()
        self._spoilage.restart(self.counts)
        self.replica, self.must_rescan = replica, False
        self.resume(how)

    def lose(self, replica: Replica | None, why: str) -> None:
        if replica is self.replica:
            self.replica = None
            self.stop(why)

    def stop(self, why: str, error: Exception | None = None) -> None:
        self.trouble, self.error = why, error
        self._log.stopped(why)

    def resume(self, why: str) -> None:
        self.trouble = self.error = None
        self._log.answering(why)

    def count_false_positive(self) -> None:
        self.counts.false_positives += 1

    def is_spoiled(self, replica: Replica) -> bool:
        return self._spoilage.is_spoiled(replica.bloom._shape, replica.keys, self.counts)

    def stats(self, override: State | None) -> FilterStats:
        replica = self.replica
        state: State = "ready" if self.is_answering else "stale" if self.trouble else "building"
        held = (replica.bloom._shape, replica.keys, replica.backlog) if replica else ()
        return filter_stats(override or state, self.trouble or "", self.counts, *held)


def describe(error: BaseException) -> str:
    """An error without its message, which could quote a key or a password."""
    error = getattr(error, "orig", None) or error
    code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", None)
    return f"{type(error).__name__} ({code})" if code else type(error).__name__
