"""One guarded key: its current filter, if it has one, and its counters."""

import collections
import time

from bloomguard._policy import Backoff, is_spoiled
from bloomguard._reports import FilterStats, State, StatusLog
from bloomguard.filter._sizing import expected_rate
from bloomguard.sql._feeds.base import Replica
from bloomguard.sql._target import Target

_FALSE_POSITIVES_REMEMBERED = 200


class Slot:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.replica: Replica | None = None
        self.trouble: str | None = None  # why it is not answering
        self.error: Exception | None = None  # what the last attempt to mend that raised
        self.must_rescan = False
        self.repairs = Backoff(longest=2.0)
        self.rebuilds = Backoff(first=0.5)
        self.skipped = self.passed = self.false_positives = 0
        self.bypassed: collections.defaultdict[str, int] = collections.defaultdict(int)
        self._judged_from = (0, 0)
        self._log = StatusLog(target.name)

    @property
    def is_answering(self) -> bool:
        replica = self.replica
        return replica is not None and not replica.behind and self.trouble is None

    def adopt(self, replica: Replica, how: str) -> None:
        replica.adopted_at = time.monotonic()
        self._judged_from = (self.skipped, self.false_positives)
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
        self.false_positives += 1

    def is_spoiled(self, replica: Replica) -> bool:
        skipped = self.skipped - self._judged_from[0]
        false_positives = self.false_positives - self._judged_from[1]
        shape = replica.bloom._shape
        if is_spoiled(shape, replica.keys, skipped, false_positives):
            return True
        if skipped * shape.error_rate > _FALSE_POSITIVES_REMEMBERED:  # or a good past hides deletes
            self._judged_from = (self.skipped, self.false_positives)
        return False

    def stats(self, override: State | None) -> FilterStats:
        replica = self.replica
        state: State = "ready" if self.is_answering else "stale" if self.trouble else "building"
        return FilterStats(
            state=override or state,
            detail=self.trouble or "",
            keys=replica.keys if replica else 0,
            nbytes=replica.bloom.nbytes if replica else 0,
            expected_rate=expected_rate(replica.bloom._shape, replica.keys) if replica else 0.0,
            backlog=replica.backlog if replica else 0,
            skipped=self.skipped,
            passed=self.passed,
            false_positives=self.false_positives,
            bypassed=dict(self.bypassed),
        )


def describe(error: BaseException) -> str:
    """An error without its message, which could quote a key or a password."""
    error = getattr(error, "orig", None) or error
    code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", None)
    return f"{type(error).__name__} ({code})" if code else type(error).__name__
