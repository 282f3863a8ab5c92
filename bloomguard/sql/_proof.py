"""The proof of "absent" in a SQL table.

Invariant: `Prover.doubt` returns None only if the replica holds every key committed before the
call. Either a poll began after the call did, or an earlier poll is still trusted because writers
are waiting out its quiet window. The caller must probe the filter *after* that.

What the caller's own transaction can see is judged in _session_doubts.py.
"""

import threading
import time
from collections.abc import Callable

from sqlalchemy import Connection

from bloomguard._common.backoff import Backoff
from bloomguard.sql._feeds.base import Behind, Busy, Feed, Line, Lost, Reconnect, Replica
from bloomguard.sql._own_line import OwnLine
from bloomguard.sql._poll_thread import POLL_TIMEOUT, PollThread
from bloomguard.sql._rate import Rate
from bloomguard.sql._slot import Slot, describe
from bloomguard.sql._watch import EngineWatch

_MISSES_WORTH_A_WINDOW = 3


class Prover:
    def __init__(
        self,
        feed: Feed,
        watch: EngineWatch,
        *,
        quiet_window: float,
        max_staleness: float,
        threaded: bool,
        call_for_repair: Callable[[], None],
    ) -> None:
        self._feed = feed
        self._watch = watch
        self._quiet_window = 0.0 if max_staleness or not feed.polls_block else quiet_window
        self._max_staleness = max_staleness
        self._threaded = threaded
        self._call_for_repair = call_for_repair
        self._misses = 0
        self._miss_rate = Rate(memory=0.1)
        self._reconnects = Backoff(longest=2.0)
        self.start_afresh()
        if max_staleness:
            watch.count_commits(feed.engine)

    def start_afresh(self) -> None:
        """Also after a fork, which leaves locks held and threads gone."""
        self.lock = threading.Lock()
        self._line = OwnLine(self._feed)
        self._thread = PollThread(self._feed)

    def doubt(self, slot: Slot, replica: Replica, borrowed: Connection | None) -> str | None:
        """For a lookup. `borrowed` is the session's connection, where we can have no other."""
        self._misses += 1
        until, mark = replica.trust
        if until and time.monotonic() < until and mark == self._watch.commit_mark():
            return None
        if replica.behind:
            return "catching_up"
        if slot.trouble and self._reconnects.remaining():
            return "no_connection"
        window = self._quiet_window
        if window and self._miss_rate.read(self._misses) * window < _MISSES_WORTH_A_WINDOW:
            window = 0.0
        return self.poll(slot, replica, borrowed, window)

    def poll(
        self, slot: Slot, replica: Replica, borrowed: Connection | None, window: float = 0.0
    ) -> str | None:
        """None if the replica now holds every key committed before this call; else why not."""
        if borrowed is not None:
            return self._poll_on(self._feed.line(borrowed), slot, replica, window)
        if self._threaded:
            return self._thread.ask(
                replica, lambda line: self._poll_on(line, slot, replica, window)
            )
        if not self.lock.acquire(True, POLL_TIMEOUT):
            return "busy"
        try:
            return self._poll_on(self._line, slot, replica, window)
        finally:
            self.lock.release()

    def hang_up(self) -> None:
        """Close the poll connection. The caller holds `lock`."""
        self._line.close()
        self._thread.stop()

    def _poll_on(
        self, line: Line | OwnLine, slot: Slot, replica: Replica, window: float
    ) -> str | None:
        sent, mark, keys_before = time.monotonic(), self._watch.commit_mark(), replica.keys
        try:
            quiet = line.poll(replica, window)
        except (Busy, Reconnect):
            return "busy"
        except Behind:
            replica.behind = True
            reason = "catching_up"
        except Lost as lost:
            slot.lose(replica, f"{lost}; a new filter is on its way")
            reason = "not_ready"
        except Exception as error:
            self._reconnects.note_attempt()
            slot.stop(f"polling the database failed with {describe(error)}; it will be retried")
            reason = "no_connection"
        else:
            if slot.trouble and replica is slot.replica:
                slot.resume("the database answers polls again")
            if (quiet or self._max_staleness) and mark is not None:
                replica.trust = (sent + max(quiet, self._max_staleness), mark)
            if replica.keys > keys_before and replica.keys > replica.bloom.capacity:
                self._call_for_repair()
            return None
        self._call_for_repair()
        return reason
