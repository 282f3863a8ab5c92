"""An engine's one connection for polls, which all its guards share."""

import abc
import contextlib
import threading
import weakref
from collections.abc import Callable
from typing import Self

from sqlalchemy import Connection

from bloomguard._common import process
from bloomguard._common.worker import STEP_PATIENCE
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.shared import while_in_use
from bloomguard.sql._engine.watch import EngineWatch

POLL_TIMEOUT = 0.25


class Poller(abc.ABC):
    """A connection that is kept open for polls. One thread uses it at a time."""

    @abc.abstractmethod
    def poll(self, synced: SyncedFilter, window: float) -> float:
        """Add every key committed before this call, or raise one of the signals.

        Returns for how many seconds, from before the call, no other key can be committed.
        It tries to make that `window`.
        """

    def close(self) -> None:  # noqa: B027
        """Free what it holds apart from its connection."""


Poll = Callable[[Poller], str | None]  # returns a reason for doubt, and never raises
MakePoller = Callable[[Connection], Poller]


class ReconnectingPoller(Poller):
    """Connects on demand, and again after a failure."""

    def __init__(self, connections: Connections, make: MakePoller) -> None:
        self._connections, self._make = connections, make
        self._poller: Poller | None = None
        self._closing = contextlib.ExitStack()

    def poll(self, synced: SyncedFilter, window: float) -> float:
        was_idle = self._poller is not None
        try:
            return (self._poller or self._connect()).poll(synced, window)
        except (LogBroken, CatchUpNeeded, Busy):
            raise
        except BaseException as error:
            self._poller = None
            self._closing.__exit__(type(error), error, None)
            # The server may just have closed an idle connection.
            if not was_idle or not isinstance(error, Exception) or isinstance(error, TimeoutError):
                raise
        return self.poll(synced, window)

    def close(self) -> None:
        self._poller = None
        self._closing.close()

    def _connect(self) -> Poller:
        self._poller, self._closing = self._open()
        return self._poller

    def _open(self) -> tuple[Poller, contextlib.ExitStack]:
        with contextlib.ExitStack() as closing:
            poller = self._make(closing.enter_context(self._connections.open()))
            closing.callback(poller.close)
            return poller, closing.pop_all()


class Polls:
    """Runs each poll in its caller's thread, and starts no thread."""

    need_callers_connection = False

    def __init__(self, connections: Connections, make: MakePoller) -> None:
        self._connections, self._make = connections, make
        self._users: weakref.WeakSet[object] = weakref.WeakSet()
        self.after_fork_in_child()
        process.listeners.add(self)
        # The application then has no connection, so have none either: it may replace the file.
        EngineWatch.of(connections.engine).on_dispose[self] = type(self).hang_up

    @classmethod
    def shared(cls, user: object, connections: Connections, make: MakePoller) -> Self:
        polls = while_in_use(connections.engine, cls.__name__, lambda: cls(connections, make))
        polls._users.add(user)
        return polls

    def release(self, user: object) -> None:
        self._users.discard(user)
        if not self._users:
            self.hang_up()

    def run(self, poll: Poll, callers: Connection | None = None) -> str | None:
        """The outcome of `poll`, which begins after this call, or "busy" if it takes too long."""
        lock = self._lock
        if not lock.acquire(True, POLL_TIMEOUT):
            return "busy"
        try:
            return poll(self._poller)
        finally:
            lock.release()

    def run_later(self, subject: object, delay: float, poll: Poll) -> None:
        """Run it where no lookup waits, in place of any that is due for the same subject.

        This does nothing where polls cost too little for that to pay, or threads are not wanted.
        """

    def hang_up(self) -> None:
        """Close the connection, until the next poll."""
        process.notice_fork()
        with contextlib.ExitStack() as undo:
            if self._pause(undo):
                self._poller.close()

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """A child that inherits an open SQLite connection takes the parent's locks for its own."""
        if self._pause(undo):
            self._poller.close()

    def after_fork_in_child(self) -> None:
        self._lock = threading.Lock()
        self._poller = ReconnectingPoller(self._connections, self._make)

    def at_exit(self) -> None:
        pass

    def _pause(self, undo: contextlib.ExitStack) -> bool:
        if held := self._lock.acquire(timeout=STEP_PATIENCE):
            undo.callback(self._lock.release)
        return held
