"""One guarded key: its current filter, if it has one, and its counters."""

from bloomguard._common.backoff import Backoff
from bloomguard._common.reports import FilterStats, LookupCounts, State, StatusLog, filter_stats
from bloomguard._common.sizing import SpoilageCheck
from bloomguard._runtime import clock
from bloomguard.sql._backends.base import USUAL_QUIET_WINDOW
from bloomguard.sql._backends.polling import SECONDS_BEFORE_SLEEPING
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._keys.spec import KeySpec, Parts

_HITS_BEFORE_RESTING = 256  # in a row
_JUDGED_WHILE_RESTING = 31  # one lookup in so many; a prime, so as to fall in with no pattern


class GuardedKey:
    def __init__(self, spec: KeySpec, parts: Parts = (), quiet_window: float | None = None) -> None:
        self.spec = spec
        self.parts = parts  # by the application's model, which the command line lacks
        self.quiet_window = USUAL_QUIET_WINDOW if quiet_window is None else quiet_window
        self.has_passed_a_sample = False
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

    @property
    def is_resting(self) -> bool:
        return self.hits_in_a_row >= _HITS_BEFORE_RESTING

    def rests(self) -> bool:
        """Whether to leave this lookup unjudged. While they keep hitting, few are probed."""
        hits = self.hits_in_a_row
        if hits < _HITS_BEFORE_RESTING or hits % _JUDGED_WHILE_RESTING == 0:
            return False
        self.hits_in_a_row = hits + 1
        return True

    def adopt(self, synced: SyncedFilter, how: str) -> None:
        synced.adopted_tick, synced.confirmed_at = clock.tick(), clock.now()
        self._spoilage.restart(self.counts)
        self.synced, self.must_rescan, self.hits_in_a_row = synced, False, 0
        self.resume(how)

    def lose(self, synced: SyncedFilter, why: str) -> None:
        if synced is self.synced:
            self.synced = None
            self.misses_that_repay_a_scan = self.misses + synced.keys // 5_000
            self.stop(why)

    def condemn(self, synced: SyncedFilter, why: str) -> None:
        """It lacks a stored key. So may the saved filter, which is therefore not loaded again."""
        if synced is self.synced:
            self.must_rescan, self.has_passed_a_sample = True, False
            self.lose(synced, why)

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
        if self.is_resting:
            return "resting, because lookups keep finding their rows: misses wake it"
        last_used = synced and max(synced.confirmed_at, synced.trust[0].ends if synced.trust else 0)
        if last_used and clock.now() - last_used > SECONDS_BEFORE_SLEEPING:
            return (
                "asleep, and sending nothing, because no lookup has missed lately: a miss wakes it"
            )
        return ""
