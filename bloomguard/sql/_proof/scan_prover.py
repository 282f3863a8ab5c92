"""The proof of "absent" without triggers, and the decision when to scan again.

Invariant: `doubt` returns None only if the filter's scan began within `max_staleness`, and the
filter holds every key that this engine may have written since, or had yet to commit then.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sqlalchemy import Connection

from bloomguard._runtime import clock
from bloomguard.sql._backends.base import Database
from bloomguard.sql._backends.scanning import unknown_write
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._outcome import Reason
from bloomguard.sql._proof.guarded_key import GuardedKey

_ROWS_FOR_A_MISS = 1_000  # that can be scanned for what a few queries cost
_SHORTEST_LEAD = 0.1  # of max_staleness, by which a new scan comes before the trust ends
_MOST_WASTED = 6
_SECONDS_TO_FORGIVE = 60.0


@dataclass(slots=True)
class _Demand:
    """A key's counters at the moments from which they are judged."""

    since: float = 0.0
    misses: int = 0  # at `since`
    skipped: int = -(10**9)  # when the last scan was asked for
    wasted: int = 0  # scans in a row that saved less than they cost


class ScanProver:
    """It has Prover's methods."""

    patience = 0.0  # a scan is worth no caller's wait

    def __init__(
        self,
        database: Database,
        keys: Iterable[GuardedKey],
        *,
        max_staleness: float,
        on_change: Callable[[GuardedKey], object],
    ) -> None:
        self._writes = database.watch.follow_writes(database.engine)
        self._max_staleness, self._on_change = max_staleness, on_change
        self._demands = {key: _Demand() for key in keys}
        for spec in (key.spec for key in self._demands):
            self._writes.key_columns.setdefault(spec.table.lower(), set()).update(spec.column_names)

    def doubt(
        self, guarded: GuardedKey, synced: SyncedFilter, connection: Connection | None
    ) -> Reason | None:
        if self._writes.unheard:
            return Reason.ENGINE_WRITES
        unknown = unknown_write(synced)
        if unknown and unknown.writer.is_open:  # so another scan would be no better
            has_written = connection is not None and TransactionState.of(connection).writes
            return Reason.OWN_WRITES if has_written else Reason.ENGINE_WRITES
        left = scan_took = 0.0
        if synced.trust:
            lease = synced.trust[0]
            left = lease.ends - clock.now() if not unknown and lease.holds() else 0.0
            scan_took = synced.confirmed_at - lease.began
        if left < _SHORTEST_LEAD * self._max_staleness + 2 * scan_took:
            self._scan_if_worth_it(guarded, synced)
        return None if left > 0 else Reason.OLD_SCAN

    def poll(
        self, guarded: GuardedKey, synced: SyncedFilter, callers: Connection | None = None
    ) -> Reason | None:
        """For explicit calls, which get a scan whatever it costs. See `may_miss_own_commit`."""
        unknown = unknown_write(synced)
        if synced.trust and synced.trust[0].holds() and (not unknown or unknown.writer.is_open):
            return None
        synced.is_due = True
        return Reason.OLD_SCAN

    def close(self) -> None:
        """It holds no connection."""

    def may_miss_own_commit(self) -> bool:
        return self._writes.mark() is None

    def check_now_and_then(self, guarded: GuardedKey, synced: SyncedFilter) -> None:
        self.doubt(guarded, synced, None)

    def _scan_if_worth_it(self, guarded: GuardedKey, synced: SyncedFilter) -> None:
        demand, now = self._demands[guarded], clock.now()
        if now - demand.since > _SECONDS_TO_FORGIVE + self._max_staleness:
            demand.wasted = 0
        if now - demand.since > 2 * self._max_staleness:  # those misses were too far apart
            demand.since, demand.misses = now, guarded.misses - 1
        cost = 2 + synced.keys // _ROWS_FOR_A_MISS
        if synced.is_due or guarded.misses - demand.misses < cost << demand.wasted:
            return
        has_paid = guarded.counts.called_absent - demand.skipped >= cost
        demand.wasted = 0 if has_paid else min(demand.wasted + 1, _MOST_WASTED)
        demand.since, demand.misses, demand.skipped = (
            now,
            guarded.misses,
            guarded.counts.called_absent,
        )
        synced.is_due = True
        self._on_change(guarded)
