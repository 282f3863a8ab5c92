"""The proof of "absent" in a SQL table.

Invariant: `Prover.doubt` returns None only if the filter holds every key committed before the
call. Either a poll began after the call did, or an earlier poll is still trusted because writers
are waiting out its quiet window. The caller must probe the filter *after* that.

A transaction that has written also sees its own keys, which no poll can. They are read on its own
connection, once after each write, and added to the filter: a key too many does no harm. Whatever
else could set the caller's view apart is judged in visibility.py.
"""

from collections.abc import Callable, Iterable

from sqlalchemy import Connection

from bloomguard._common.backoff import Backoff
from bloomguard._runtime import clock
from bloomguard._runtime.clock import Lease
from bloomguard.sql._backends.base import Log
from bloomguard.sql._backends.polling import Poller, Read
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import (
    Busy,
    CatchUpNeeded,
    LogBroken,
    Reconnect,
    TimedOut,
    Unreadable,
)
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.failures import describe
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._outcome import Reason
from bloomguard.sql._proof.guarded_key import GuardedKey

_MISSES_WORTH_A_WINDOW = 3
_SECONDS_BETWEEN_CHECKS = 1.0
_SHORTEST_LEAD = 0.008  # by which a renewal comes before the trust ends: a thread may wait 5 ms


class Prover:
    patience = 2.0  # seconds for which `missing` waits for a filter to be mended

    def __init__(
        self,
        log: Log,
        keys: Iterable[GuardedKey],
        *,
        max_staleness: float,
        background: bool,
        on_change: Callable[[GuardedKey], object],
    ) -> None:
        database = log.database
        self._log, self._watch = log, database.watch
        self._poller = Poller.shared(self, database.connections, log.open_reader)
        self._is_borrowing = database.connections.are_borrowed
        has_timers = background or database.engine.dialect.is_async  # a loop needs no thread
        self._poller.may_sleep |= has_timers
        # A poll of a file costs too little for renewing to pay.
        self._renews = has_timers and not database.connections.are_local
        self._has_windows = log.has_quiet_windows and not max_staleness
        self._max_staleness = max_staleness
        self._on_change = on_change
        self._miss_rates = {key: Rate(memory=max(0.1, 4 * key.quiet_window)) for key in keys}
        self._refused_until = dict.fromkeys(self._miss_rates, 0.0)
        self._reconnects = Backoff(longest=2.0)
        if max_staleness:
            self._watch.follow_writes(database.engine)

    def close(self) -> None:
        self._poller.release(self)

    def doubt(
        self, guarded: GuardedKey, synced: SyncedFilter, connection: Connection | None
    ) -> Reason | None:
        """For a lookup, with the caller's connection if it has one."""
        if connection is not None and (transaction := TransactionState.of(connection)).writes:
            try:
                if self._read_own_keys(connection, transaction, synced):
                    return None
            except Unreadable:
                transaction.doubt = Reason.OWN_WRITES
                self.check_now_and_then(guarded, synced)
                return Reason.OWN_WRITES
        trust = synced.trust
        if trust and trust[0].holds() and trust[1] == self._watch.commit_mark():
            return None
        return self._doubt_of_commits(guarded, synced, connection)

    def _read_own_keys(
        self, connection: Connection, transaction: TransactionState, synced: SyncedFilter
    ) -> bool:
        """True if that has brought all that others have committed too."""
        writes = transaction.writes
        read_after, place = transaction.own_reads.get(synced, (0, None))
        if read_after == writes and not self._is_borrowing:
            return False
        holds_log = synced in transaction.holds_log
        place, is_all = self._log.read_inside(connection, synced, place, holds_log=holds_log)
        transaction.own_reads[synced] = writes, place
        if place is not None and not holds_log:
            transaction.holds_log += (synced,)
        return is_all

    def _doubt_of_commits(
        self, guarded: GuardedKey, synced: SyncedFilter, connection: Connection | None
    ) -> Reason | None:
        if synced.behind or (guarded.trouble and self._reconnects.remaining()):
            self._on_change(guarded)
            return Reason.CATCHING_UP if synced.behind else Reason.NO_CONNECTION
        window = self._window_for(guarded) if self._has_windows else 0.0
        return self._poller.run(self._poll_with, connection, guarded, synced, window, clock.tick())

    def poll(
        self, guarded: GuardedKey, synced: SyncedFilter, callers: Connection | None = None
    ) -> Reason | None:
        """For explicit calls. None if the filter now holds every key committed before this one."""
        self._poller.wake()
        return self._poller.run(self._poll_with, callers, guarded, synced, 0.0, clock.tick())

    def may_miss_own_commit(self) -> bool:
        """Whether a `poll` that succeeds may yet leave out what this engine has committed."""
        return False

    def check_now_and_then(self, guarded: GuardedKey, synced: SyncedFilter) -> None:
        """For a lookup that the filter does not fit. Only a poll can find the filter at fault."""
        is_due = (
            clock.now() - synced.confirmed_at > _SECONDS_BETWEEN_CHECKS or not synced.polled_tick
        )
        is_trusted = synced.trust and synced.trust[0].holds()
        if is_due and not (is_trusted or self._is_borrowing):
            self._doubt_of_commits(guarded, synced, None)

    def _window_for(self, guarded: GuardedKey) -> float:
        misses = self._miss_rates[guarded].read(guarded.misses) * guarded.quiet_window
        may_ask = clock.now() >= self._refused_until[guarded]
        return guarded.quiet_window if may_ask and misses >= _MISSES_WORTH_A_WINDOW else 0.0

    def _poll_with(
        self, read: Read, guarded: GuardedKey, synced: SyncedFilter, window: float, asked: int
    ) -> Reason | None:
        # Lookups that arrive during one poll share the next, unless each has its own view.
        if synced.polled_tick > asked and not self._is_borrowing:
            return None
        tick, sent = clock.tick(), clock.now()
        mark, position = self._watch.commit_mark(), synced.position
        quiet = read(synced, window)
        if isinstance(quiet, Exception):
            return self._after_failure(guarded, synced, quiet)
        trusted = quiet if quiet > self._max_staleness else self._max_staleness
        synced.polled_tick, synced.confirmed_at = tick, sent
        if window and not trusted:  # writers have won for now, and asking costs the server more
            self._refused_until[guarded] = sent + window / 2
        if guarded.trouble and synced is guarded.synced:
            guarded.resume("the database answers polls again")
        if trusted and mark is not None:
            synced.trust = (lease := Lease(sent, trusted), mark)
            self._renew_ahead(guarded, synced, lease)
        if synced.position is not position:
            self._on_change(guarded)
        return None

    def _after_failure(self, guarded: GuardedKey, synced: SyncedFilter, error: Exception) -> Reason:
        if isinstance(error, Busy | Reconnect):
            return Reason.BUSY
        if isinstance(error, CatchUpNeeded | TimedOut):
            synced.behind, synced.trust = True, None
            reason = Reason.CATCHING_UP if isinstance(error, CatchUpNeeded) else Reason.BUSY
        elif isinstance(error, LogBroken):
            guarded.lose(synced, f"{error}; a new filter is on its way")
            reason = Reason.NOT_READY
        else:
            self._reconnects.note_attempt()
            guarded.stop(f"polling the database failed with {describe(error)}; it will be retried")
            reason = Reason.NO_CONNECTION
        self._on_change(guarded)
        return reason

    def _renew_ahead(self, guarded: GuardedKey, synced: SyncedFilter, lease: Lease) -> None:
        """While misses keep coming, poll again before the trust ends, so that no lookup waits."""
        lead = max(0.05 * (self._max_staleness or guarded.quiet_window), _SHORTEST_LEAD)
        misses = guarded.misses

        def renew(read: Read) -> Reason | None:
            window = self._window_for(guarded) if self._has_windows else 0.0
            is_wanted = guarded.misses > misses and (window or self._max_staleness)
            if is_wanted and synced is guarded.synced:
                return self._poll_with(read, guarded, synced, window, clock.tick())
            return None

        # A shorter lease means that a writer is waiting for the window to end.
        if self._renews and lease.ends - lease.began > lead:
            self._poller.run_later(guarded, lease.ends - lead - clock.now(), renew)
