"""The proof of "absent" in a SQL table.

Invariant: `Prover.doubt` returns None only if the filter holds every key committed before the
call. Either a poll began after the call did, or an earlier poll is still trusted because writers
are waiting out its quiet window. The caller must probe the filter *after* that.

What the caller's own transaction can see is judged in session.py.
"""

import time
from collections.abc import Callable

from sqlalchemy import Connection

from bloomguard._common.backoff import Backoff
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.polling import Poller
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import Busy, LogBroken, LogTooLong, Reconnect
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._proof.guarded_key import GuardedKey, describe

_MISSES_WORTH_A_WINDOW = 3


class Prover:
    def __init__(
        self,
        backend: Backend,
        watch: EngineWatch,
        *,
        quiet_window: float,
        max_staleness: float,
        call_for_repair: Callable[[], None],
    ) -> None:
        self._backend = backend
        self._watch = watch
        self._quiet_window = 0.0 if max_staleness or not backend.has_quiet_windows else quiet_window
        self._max_staleness = max_staleness
        self._call_for_repair = call_for_repair
        self._misses = 0
        self._miss_rate = Rate(memory=0.1)
        self._reconnects = Backoff(longest=2.0)
        if max_staleness:
            watch.count_commits(backend.engine)

    def doubt(
        self, guarded: GuardedKey, synced: SyncedFilter, callers: Connection | None
    ) -> str | None:
        """For a lookup. `callers` is the session's connection, if the backend polls on that."""
        self._misses += 1
        until, mark = synced.trust
        if until and time.monotonic() < until and mark == self._watch.commit_mark():
            return None
        if synced.behind:
            return "catching_up"
        if guarded.trouble and self._reconnects.remaining():
            return "no_connection"
        window = self._quiet_window
        if window and self._miss_rate.read(self._misses) * window < _MISSES_WORTH_A_WINDOW:
            window = 0.0
        return self.poll(guarded, synced, callers, window)

    def poll(
        self,
        guarded: GuardedKey,
        synced: SyncedFilter,
        callers: Connection | None,
        window: float = 0.0,
    ) -> str | None:
        """None if the filter now holds every key committed before this call; else why not."""
        return self._backend.polls.run(
            synced, lambda poller: self._poll_on(poller, guarded, synced, window), callers
        )

    def _poll_on(
        self, poller: Poller, guarded: GuardedKey, synced: SyncedFilter, window: float
    ) -> str | None:
        sent, mark, keys_before = time.monotonic(), self._watch.commit_mark(), synced.keys
        try:
            quiet = poller.poll(synced, window)
        except (Busy, Reconnect):
            return "busy"
        except LogTooLong:
            synced.behind = True
            reason = "catching_up"
        except LogBroken as broken_log:
            guarded.lose(synced, f"{broken_log}; a new filter is on its way")
            reason = "not_ready"
        except Exception as error:
            self._reconnects.note_attempt()
            guarded.stop(f"polling the database failed with {describe(error)}; it will be retried")
            reason = "no_connection"
        else:
            if guarded.trouble and synced is guarded.synced:
                guarded.resume("the database answers polls again")
            if (quiet or self._max_staleness) and mark is not None:
                synced.trust = (sent + max(quiet, self._max_staleness), mark)
            if synced.keys > keys_before and synced.keys > synced.bloom.capacity:
                self._call_for_repair()
            return None
        self._call_for_repair()
        return reason
