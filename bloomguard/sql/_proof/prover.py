"""The proof of "absent" in a SQL table.

Invariant: `Prover.doubt` returns None only if the filter holds every key committed before the
call. Either a poll began after the call did, or an earlier poll is still trusted because writers
are waiting out its quiet window. The caller must probe the filter *after* that.

A transaction that has written also sees its own keys, which no poll can. They are read on its own
connection, once after each write, and added to the filter: a key too many does no harm. Whatever
else could set the caller's view apart is judged in session.py.
"""

import time
from collections.abc import Callable, Iterable

from sqlalchemy import Connection

from bloomguard._common.backoff import Backoff
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.polling import Poller
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken, Reconnect, Unreadable
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._proof.guarded_key import GuardedKey, describe

_MISSES_WORTH_A_WINDOW = 3
_SECONDS_BETWEEN_CHECKS = 1.0
_SHORTEST_LEAD = 0.008  # by which a renewal comes before the trust ends: a thread may wait 5 ms


class Prover:
    patience = 2.0  # seconds for which `missing` waits for a filter to be mended

    def __init__(
        self,
        backend: Backend,
        keys: Iterable[GuardedKey],
        *,
        quiet_window: float,
        max_staleness: float,
        on_change: Callable[[GuardedKey], object],
    ) -> None:
        self._backend, self._polls = backend, backend.polls
        self._watch = EngineWatch.of(backend.engine)
        self._quiet_window = quiet_window if backend.has_quiet_windows and not max_staleness else 0
        self._max_staleness = max_staleness
        self._on_change = on_change
        self._miss_rates = {key: Rate(memory=max(0.1, 4 * quiet_window)) for key in keys}
        self._refused_until = dict.fromkeys(self._miss_rates, 0.0)
        self._reconnects = Backoff(longest=2.0)
        if max_staleness:
            self._watch.count_commits(backend.engine)

    def doubt(
        self, guarded: GuardedKey, synced: SyncedFilter, connection: Connection | None
    ) -> str | None:
        """For a lookup, with the caller's connection if it has one."""
        if connection is not None and (transaction := TransactionState.of(connection)).writes:
            try:
                if self._read_own_keys(connection, transaction, synced):
                    return None
            except Unreadable:
                transaction.doubt = "own_writes"
                self.check_now_and_then(guarded, synced)
                return "own_writes"
        until, mark = synced.trust
        if until and time.monotonic() < until and mark == self._watch.commit_mark():
            return None
        return self._doubt_of_commits(guarded, synced, connection)

    def _read_own_keys(
        self, connection: Connection, transaction: TransactionState, synced: SyncedFilter
    ) -> bool:
        """True if that has brought all that others have committed too."""
        writes = transaction.writes
        read_after, place = transaction.own_reads.get(synced, (0, None))
        if read_after == writes and not self._polls.need_callers_connection:
            return False
        holds_log = synced in transaction.holds_log
        place, is_all = self._backend.read_inside(connection, synced, place, holds_log=holds_log)
        transaction.own_reads[synced] = writes, place
        if place is not None and not holds_log:
            transaction.holds_log += (synced,)
        return is_all

    def _doubt_of_commits(
        self, guarded: GuardedKey, synced: SyncedFilter, connection: Connection | None
    ) -> str | None:
        if synced.behind or (guarded.trouble and self._reconnects.remaining()):
            self._on_change(guarded)
            return "catching_up" if synced.behind else "no_connection"
        window = self._window_for(guarded) if self._quiet_window else 0.0
        callers = connection if self._polls.need_callers_connection else None
        return self.poll(guarded, synced, callers, window)

    def poll(
        self,
        guarded: GuardedKey,
        synced: SyncedFilter,
        callers: Connection | None = None,
        window: float = 0.0,
    ) -> str | None:
        """None if the filter now holds every key committed before this call; else why not."""
        asked = time.monotonic()

        def unless_just_done(poller: Poller) -> str | None:
            # Lookups that arrive during one poll share the next.
            if synced.polled_at > asked and callers is None:
                return None
            return self._poll_on(poller, guarded, synced, window)

        return self._polls.run(unless_just_done, callers)

    def may_miss_own_commit(self) -> bool:
        """Whether a `poll` that succeeds may yet leave out what this engine has committed."""
        return False

    def check_now_and_then(self, guarded: GuardedKey, synced: SyncedFilter) -> None:
        """For a lookup that the filter does not fit. Only a poll can find the filter at fault."""
        is_due = time.monotonic() - synced.polled_at > _SECONDS_BETWEEN_CHECKS
        is_trusted = time.monotonic() < synced.trust[0]
        if is_due and not (is_trusted or self._polls.need_callers_connection):
            self._doubt_of_commits(guarded, synced, None)

    def _window_for(self, guarded: GuardedKey) -> float:
        misses = self._miss_rates[guarded].read(guarded.misses) * self._quiet_window
        may_ask = time.monotonic() >= self._refused_until[guarded]
        return self._quiet_window if may_ask and misses >= _MISSES_WORTH_A_WINDOW else 0.0

    def _poll_on(
        self, poller: Poller, guarded: GuardedKey, synced: SyncedFilter, window: float
    ) -> str | None:
        sent, mark, position = time.monotonic(), self._watch.commit_mark(), synced.position
        try:
            trusted = max(poller.poll(synced, window), self._max_staleness)
        except (Busy, Reconnect):
            return "busy"
        except (CatchUpNeeded, TimeoutError) as why:
            synced.behind, synced.trust = True, (0.0, None)
            reason = "catching_up" if isinstance(why, CatchUpNeeded) else "busy"
        except LogBroken as why:
            guarded.lose(synced, f"{why}; a new filter is on its way")
            reason = "not_ready"
        except Exception as error:
            self._reconnects.note_attempt()
            guarded.stop(f"polling the database failed with {describe(error)}; it will be retried")
            reason = "no_connection"
        else:
            synced.polled_at = sent
            if window and not trusted:  # writers have won for now, and asking costs the server more
                self._refused_until[guarded] = sent + window / 2
            if guarded.trouble and synced is guarded.synced:
                guarded.resume("the database answers polls again")
            if trusted and mark is not None:
                synced.trust = (sent + trusted, mark)
                self._renew_ahead(guarded, synced, trusted)
            if synced.position is not position:
                self._on_change(guarded)
            return None
        self._on_change(guarded)
        return reason

    def _renew_ahead(self, guarded: GuardedKey, synced: SyncedFilter, trusted: float) -> None:
        """While misses keep coming, poll again before the trust ends, so that no lookup waits."""
        lead = max(0.05 * (self._quiet_window or self._max_staleness), _SHORTEST_LEAD)
        misses = guarded.misses

        def renew(poller: Poller) -> str | None:
            window = self._window_for(guarded) if self._quiet_window else 0.0
            is_wanted = guarded.misses > misses and (window or self._max_staleness)
            if is_wanted and synced is guarded.synced:
                return self._poll_on(poller, guarded, synced, window)
            return None

        if trusted > lead:  # otherwise a writer is waiting for the window to end
            self._polls.run_later(guarded, synced.trust[0] - lead - time.monotonic(), renew)
