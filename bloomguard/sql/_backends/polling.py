"""The poller: an engine's one connection for polls, which all its guards share.

A lookup sends its own poll. It waits at most POLL_TIMEOUT for its turn, for a connection, and for
the answer. Whatever cuts a poll short drops the connection, and the next poll opens another.
So does a while without a poll.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Protocol, TypeVarTuple

from sqlalchemy import Connection, NullPool

from bloomguard._runtime import clock, process
from bloomguard._runtime.catching import Attempt, or_error
from bloomguard._runtime.waiting import BusyError
from bloomguard._runtime.worker import STEP_PATIENCE
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.places import (
    Job,
    OnLoop,
    OnThreads,
    Place,
    running_loop,
    start_task,
    start_thread,
)
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.failures import DatabaseAttempt, Signal
from bloomguard.sql._engine.shared import while_in_use
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._outcome import Reason

Arguments = TypeVarTuple("Arguments")

POLL_TIMEOUT = 0.25
SECONDS_BEFORE_SLEEPING = 10.0
_SOONER_WITHOUT_A_POOL = 2.0  # DROP DATABASE waits 5 s for connections to close
_GIVE_UP_ON_CONNECTING = 10.0  # a socket may take minutes to notice that nobody is there


class Reader(Protocol):
    """Reads logs on one connection."""

    def poll(self, synced: SyncedFilter, window: float) -> float:
        """Add every key committed before this call, or raise one of the signals.

        Returns for how many seconds, from before the call, no other key can be committed.
        It tries to make that `window`.
        """

    def close(self, *, is_idle: bool) -> None:
        """Undo what it has set on the connection. If a poll was cut short, do not wait for it."""


OpenReader = Callable[[Connection, Connections], Reader]
Read = Callable[[SyncedFilter, float], float | Exception]  # `Reader.poll`'s answer, or its error
Poll = Callable[[Read], Reason | None]
_Opened = tuple[Reader, contextlib.ExitStack]
Start = Callable[[Callable[[], _Opened]], Job[_Opened] | None]


class _Line:
    """A reader that connects on demand, and again after a failure."""

    def __init__(self, connections: Connections, open_reader: OpenReader, start: Start) -> None:
        self._connections, self._open_reader, self._start = connections, open_reader, start
        self._is_expected = DatabaseAttempt(connections.engine.dialect).is_expected
        self._opened: _Opened | None = None
        self._is_idle = False  # open, and not in the middle of a poll
        self._connecting: Job[_Opened] | None = None
        self._connecting_since = 0.0
        self._has_ended = False  # its event loop is shutting down
        self.has_slept = False  # since it was last open
        self.has_alarm = False  # by which it will fall asleep
        self.used_at = 0.0

    def poll(self, synced: SyncedFilter, window: float) -> float | Exception:
        was_open, self.used_at = self._opened, clock.now()
        quiet = or_error(self._is_expected, self._read, synced, window)
        if type(quiet) is not float and was_open and not isinstance(quiet, Signal):
            # The server may just have hung up on an idle connection.
            return or_error(self._is_expected, self._read, synced, window)
        return quiet

    def hang_up(self) -> None:
        self._close()
        connecting, self._connecting = self._connecting, None
        if connecting and connecting.wait(0):
            with DatabaseAttempt(self._connections.engine.dialect):
                self._opened, self._is_idle = connecting.result(), True
                self._close()
        elif connecting:
            connecting.abandon()

    def end(self) -> None:
        self._has_ended = True
        self.hang_up()

    def _read(self, synced: SyncedFilter, window: float) -> float:
        if not (self._opened and self._is_idle):
            self._close()
            self._opened = self._connect()
        try:
            self._is_idle = False
            quiet = self._opened[0].poll(synced, window)
            self._is_idle = True
            return quiet
        except (LogBroken, CatchUpNeeded, Busy):
            self._is_idle = True
            raise
        finally:
            if not self._is_idle or self._connections.are_lent:
                self._close()

    def _close(self) -> None:
        opened, self._opened = self._opened, None
        if opened:
            with opened[1], DatabaseAttempt(self._connections.engine.dialect):
                opened[0].close(is_idle=self._is_idle)

    def _connect(self) -> _Opened:
        """Aside, because nothing else can put a time limit on a driver's `connect`."""
        if self._has_ended:
            raise Busy
        connections, job, now = self._connections, self._connecting, clock.now()
        if job is None or now - self._connecting_since > _GIVE_UP_ON_CONNECTING:
            self.hang_up()
            # A file opens at once. And a pool that lends makes the application's queries wait too.
            job = None if connections.are_local or connections.are_lent else self._start(self._open)
            self._connecting, self._connecting_since = job, now
        if job is None:
            return self._open()
        # Where misses are rare, each would wait for a connection, to be spared one query.
        patience = 0.0 if self.has_slept else POLL_TIMEOUT
        if not job.wait(max(0.0, self._connecting_since + patience - now)):
            raise Busy
        self._connecting, self.has_slept = None, False
        return job.result()

    def _open(self) -> _Opened:
        with contextlib.ExitStack() as closing:
            connection = closing.enter_context(self._connections.open())
            return self._open_reader(connection, self._connections), closing.pop_all()


class Poller:
    def __init__(self, connections: Connections, open_reader: OpenReader) -> None:
        self._connections, self._open_reader = connections, open_reader
        self._users: weakref.WeakSet[object] = weakref.WeakSet()
        self._is_async = connections.engine.dialect.is_async
        self.may_sleep = False  # which takes a thread or an event loop
        self._has_pool = not isinstance(connections.engine.pool, NullPool)
        self._seconds_awake = SECONDS_BEFORE_SLEEPING if self._has_pool else _SOONER_WITHOUT_A_POOL
        self.after_fork_in_child()
        process.listeners.add(self)
        # The application then has no connection, so have none either: it may replace the file.
        EngineWatch.of(connections.engine).on_dispose[self] = Poller.hang_up

    @staticmethod
    def shared(user: object, connections: Connections, open_reader: OpenReader) -> "Poller":
        poller = while_in_use(
            connections.engine, "poller", lambda: Poller(connections, open_reader)
        )
        poller._users.add(user)
        return poller

    def release(self, user: object) -> None:
        self._users.discard(user)
        if not self._users:
            self.hang_up()

    def run(
        self,
        poll: Callable[[Read, *Arguments], Reason | None],
        callers: Connection | None,
        *given: *Arguments,
    ) -> Reason | None:
        """The outcome of `poll`, which begins after this call. `callers` is the lookup's own."""
        connections = self._connections
        if connections.are_borrowed:
            with contextlib.nullcontext(callers) if callers else connections.open() as connection:
                expected = DatabaseAttempt(connection.dialect).is_expected
                reader = self._open_reader(connection, connections)
                return poll(lambda *read: or_error(expected, reader.poll, *read), *given)
        if callers and connections.are_lent:  # a second one from that pool may never come
            return Reason.BUSY
        loop = running_loop() if self._is_async else None
        if self._is_async and loop is None:
            return Reason.NO_CONNECTION
        place, line = self._lines.get(loop) or self._add_line(loop)
        if self.may_sleep and not (line.has_alarm or connections.are_lent):
            self._set_alarm(place, line, self._seconds_awake)
        try:
            return place.turn.run(poll, POLL_TIMEOUT, line.poll, *given)
        except BusyError:
            return Reason.BUSY

    def run_later(self, subject: object, delay: float, poll: Poll) -> None:
        """Run it where no lookup waits, in place of any that is due for the same subject."""
        if found := self._lines.get(running_loop() if self._is_async else None):
            found[0].run_later(subject, delay, lambda: self.run(poll, None))

    def wake(self) -> None:
        """Have the next poll wait for a connection, even after a sleep."""
        for _, line in list(self._lines.values()):
            line.has_slept = False

    def hang_up(self, patience: float = STEP_PATIENCE) -> None:
        """Close the connection, until the next poll."""
        process.notice_fork()
        for loop, (place, line) in list(self._lines.items()):
            if loop:  # one that is not running here closes its line once that is collected
                self._lines.pop(loop, None)
            if loop is None or loop is running_loop():
                line.has_alarm = False
                place.cancel_later()
                with Attempt():
                    place.turn.run(line.hang_up, patience)

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """A child that inherits an open SQLite connection takes the parent's locks for its own.

        It leaves a socket alone, so the parent can go on using that.
        """
        if self._connections.are_local and (found := self._lines.get(None)):
            place, line = found
            undo.callback(place.turn.give_back, undo)
            with Attempt():
                place.turn.take(undo, STEP_PATIENCE)
                line.hang_up()

    def after_fork_in_child(self) -> None:
        self._lines: dict[object, tuple[Place, _Line]] = {}  # by event loop, or under None

    def at_exit(self) -> None:
        pass

    def _set_alarm(self, place: Place, line: _Line, delay: float) -> None:
        poller = weakref.ref(self)  # a guard that the application drops must be collected

        def ring() -> None:
            if alive := poller():
                alive._sleep_if_idle()

        place.run_later(Poller, delay, ring)
        line.has_alarm = True

    def _sleep_if_idle(self) -> None:
        if not (found := self._lines.get(running_loop() if self._is_async else None)):
            return
        place, line = found

        def sleep_if_idle() -> None:
            line.has_alarm = False
            if (left := line.used_at + self._seconds_awake - clock.now()) > 0:
                return self._set_alarm(place, line, left)
            line.hang_up()
            # Without a pool, the query would have to wait for a connection too.
            line.has_slept = self._has_pool

        try:
            place.turn.run(sleep_if_idle, POLL_TIMEOUT)
        except BusyError:
            self._set_alarm(place, line, self._seconds_awake)

    def _add_line(self, loop: object) -> tuple[Place, _Line]:
        """A connection belongs to the loop that opened it."""
        for other, (place, _) in list(self._lines.items()):
            if place.has_ended:
                self._lines.pop(other, None)
        switches = self._connections.driver_switches
        start = start_task if loop else functools.partial(start_thread, may_switch=switches)
        line = _Line(self._connections, self._open_reader, start)
        place = OnLoop(line.end) if loop else OnThreads(switches)
        return self._lines.setdefault(loop, (place, line))
