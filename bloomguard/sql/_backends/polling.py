"""Where polls run, and on which connection."""

import abc
import contextlib
import threading
from collections.abc import Callable

from sqlalchemy import Connection

from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.signals import Busy, LogBroken, LogTooLong
from bloomguard.sql._backends.synced_filter import SyncedFilter

POLL_TIMEOUT = 0.25


class Poller(abc.ABC):
    """A connection that is kept open for polls. One thread uses it at a time."""

    @abc.abstractmethod
    def poll(self, synced: SyncedFilter, window: float) -> float:
        """Add every key committed before this call, or raise one of the signals.

        Returns for how many seconds, from before the call, no other key can be committed.
        It tries to make that `window`.
        """


Poll = Callable[[Poller], str | None]  # returns a reason for doubt


class ReconnectingPoller(Poller):
    """Opened on demand, and again after a failure."""

    def __init__(self, connections: Connections, make: Callable[[Connection], Poller]) -> None:
        self._connections, self._make = connections, make
        self._poller: Poller | None = None
        self._closing = contextlib.ExitStack()

    def poll(self, synced: SyncedFilter, window: float) -> float:
        try:
            if self._poller:
                try:
                    return self._poller.poll(synced, window)
                except (LogBroken, LogTooLong, Busy):
                    raise
                except Exception:  # as when the server has closed an idle connection
                    self.close()
            connection = self._closing.enter_context(self._connections.open())
            self._poller = self._make(connection)
            return self._poller.poll(synced, window)
        except (LogBroken, LogTooLong, Busy):
            raise
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._poller = None
        self._closing.close()


class Polls:
    """Runs each poll in its caller's thread, on one connection of the guard's own."""

    need_callers_connection = False

    def __init__(self, connections: Connections, make: Callable[[Connection], Poller]) -> None:
        self._connections, self._make = connections, make
        self.start_afresh()

    def start_afresh(self) -> None:
        """Also after a fork, which leaves locks held and threads gone."""
        self.lock = threading.Lock()
        self._poller = ReconnectingPoller(self._connections, self._make)

    def run(self, subject: object, poll: Poll, callers: Connection | None) -> str | None:
        """The outcome of a poll for `subject` that began after this call."""
        if not self.lock.acquire(True, POLL_TIMEOUT):
            return "busy"
        try:
            return poll(self._poller)
        finally:
            self.lock.release()

    def hang_up(self) -> None:
        """Close the connection. The caller holds `lock`."""
        self._poller.close()
