"""One guarded key: its current filter, if it has one, and its counters."""

import time

from bloomguard._common.backoff import Backoff
from bloomguard._common.reports import FilterStats, LookupCounts, State, StatusLog, filter_stats
from bloomguard._common.sizing import SpoilageCheck
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.synced_filter import SyncedFilter

HITS_BEFORE_RESTING = 256  # in a row
_SECONDS_BEFORE_SLEEPING = 10.0


class GuardedKey:
    def __init__(self, spec: KeySpec) -> None:
        self.spec = spec
        self.synced: SyncedFilter | None = None
        self.trouble: str | None = None  # why it is not answering
        self.error: Exception | None = None  # what the last attempt to mend that raised
        self.must_rescan = False
        self.repairs = Backoff(longest=10.0)
        self.rebuilds = Backoff(first=0.5)
        self.counts = LookupCounts()
        self.hits_in_a_row = 0
        self.misses = 0  # lookups that found nothing, or that the filter said would not
        self.misses_that_repay_a_scan = 0
        self._spoilage = SpoilageCheck()
        self._log = StatusLog(spec.name)

    @property
    def is_answering(self) -> bool:
        synced = self.synced
        return synced is not None and not synced.behind and self.trouble is None

    @property
    def refusal(self) -> str | None:
        """Why the catalog says that it cannot be guarded, if that is known."""
        return self.trouble if self.spec.is_refused_by(self.error) else None

    def adopt(self, synced: SyncedFilter, how: str) -> None:
        synced.adopted_at = time.monotonic()
        self._spoilage.restart(self.counts)
        self.synced, self.must_rescan, self.hits_in_a_row = synced, False, 0
        self.resume(how)

    def lose(self, synced: SyncedFilter, why: str) -> None:
        if synced is self.synced:
            self.synced = None
            self.misses_that_repay_a_scan = self.misses + synced.keys // 5_000
            self.stop(why)

    def stand_aside(self, advice: Exception) -> None:
        self.synced = None
        self.stop(str(advice), advice.with_traceback(None))

    def stop(self, why: str, error: Exception | None = None) -> None:
        self.trouble, self.error = why, error
        self._log.stopped(why)

    def resume(self, why: str) -> None:
        self.trouble = self.error = None
        self._log.answering(why)

    def is_spoiled(self, synced: SyncedFilter) -> bool:
        return self._spoilage.is_spoiled(synced.bloom._shape, synced.keys, self.counts)

    def stats(self, override: State | None) -> FilterStats:
        synced = self.synced
        state: State = "ready" if self.is_answering else "stale" if self.trouble else "building"
        detail = self.trouble or ("" if override else self._why_idle(synced))
        held = (synced.bloom._shape, synced.keys, synced.backlog) if synced else ()
        return filter_stats(override or state, detail, self.counts, *held)

    def _why_idle(self, synced: SyncedFilter | None) -> str:
        if self.hits_in_a_row >= HITS_BEFORE_RESTING:
            return "resting, because lookups keep finding their rows: misses wake it"
        last_used = synced and max(synced.polled_at, synced.adopted_at, synced.trust[0])
        if last_used and time.monotonic() - last_used > _SECONDS_BEFORE_SLEEPING:
            return (
                "asleep, and sending nothing, because no lookup has missed lately: a miss wakes it"
            )
        return ""


def describe(error: BaseException) -> str:
    """An error without its message, which could quote a key or a password."""
    error = getattr(error, "orig", None) or error
    code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", None)
    return f"{type(error).__name__} ({code})" if code else type(error).__name__
