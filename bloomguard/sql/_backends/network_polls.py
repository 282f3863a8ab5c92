"""Polls of a server, from threads. A lookup sends its own, and never waits long for it."""

import concurrent.futures
import contextlib
import threading
import time

from bloomguard._common.worker import Worker
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import (
    POLL_TIMEOUT,
    MakePoller,
    Poll,
    Poller,
    Polls,
    ReconnectingPoller,
)
from bloomguard.sql._backends.signals import Busy

_GIVE_UP_ON_CONNECTING = 10.0  # a socket may take minutes to notice that nobody is there


class _ConnectsAside(ReconnectingPoller):
    """Connects in a thread, because nothing else can put a time limit on a driver's `connect`."""

    _attempt: concurrent.futures.Future[tuple[Poller, contextlib.ExitStack]] | None = None
    _attempted_at = 0.0

    def close(self) -> None:
        self._attempt = None  # what it opens is closed when it is collected
        super().close()

    def _connect(self) -> Poller:
        now = time.monotonic()
        attempt = self._attempt
        if attempt is None or (
            not attempt.done() and now - self._attempted_at > _GIVE_UP_ON_CONNECTING
        ):
            attempt = concurrent.futures.Future()
            threading.Thread(
                target=self._open_for, args=[attempt], name="bloomguard-connect", daemon=True
            ).start()
            self._attempt, self._attempted_at = attempt, now
        patience = max(0.0, self._attempted_at + POLL_TIMEOUT - now)
        if not concurrent.futures.wait([attempt], patience).done:
            raise Busy
        self._attempt = None
        self._poller, self._closing = attempt.result()
        return self._poller

    def _open_for(
        self, attempt: concurrent.futures.Future[tuple[Poller, contextlib.ExitStack]]
    ) -> None:
        try:
            attempt.set_result(self._open())
        except Exception as error:
            attempt.set_exception(error)


class NetworkPolls(Polls):
    def __init__(self, connections: Connections, make: MakePoller) -> None:
        super().__init__(connections, make)
        self._task = Worker("bloomguard-poll").add(self._run_due)

    def run_later(self, subject: object, delay: float, poll: Poll) -> None:
        self._due[subject] = (time.monotonic() + delay, poll)
        self._task.wake(delay)

    def hang_up(self) -> None:
        self._due.clear()
        super().hang_up()

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """A child leaves the parent's socket alone, so the parent can go on using it."""

    def after_fork_in_child(self) -> None:
        super().after_fork_in_child()
        self._poller = _ConnectsAside(self._connections, self._make)
        self._due: dict[object, tuple[float, Poll]] = {}

    def _run_due(self) -> float | None:
        for subject, (due, poll) in list(self._due.items()):
            if due <= time.monotonic():
                self._due.pop(subject, None)
                self.run(poll)
        times = [due for due, _ in list(self._due.values())]
        return min(times) - time.monotonic() if times else None
