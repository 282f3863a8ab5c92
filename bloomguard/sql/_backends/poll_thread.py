"""Runs polls on a thread of their own.

A lookup can then give up on a server that does not answer, and a cancelled task leaves no
connection in mid-poll. Lookups that arrive during one poll share the next.
"""

import asyncio
import contextlib
import queue
import threading
import time
import weakref
from collections.abc import Callable

from sqlalchemy import Connection

from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import POLL_TIMEOUT, Poll, Poller, Polls, ReconnectingPoller
from bloomguard.sql._sqlalchemy.greenlets import is_in_greenlet, wait_in_greenlet

_GIVE_UP_ON_THREAD = 10.0  # its socket may take many minutes to notice that the server is gone


class _Request:
    __slots__ = ("outcome", "poll", "subject", "wake")

    def __init__(self, subject: object, poll: Poll, wake: Callable[[], object]) -> None:
        self.subject, self.poll, self.wake = subject, poll, wake
        self.outcome: str | None = "busy"


class _Worker:
    def __init__(self, connections: Connections, make: Callable[[Connection], Poller]) -> None:
        self.requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        self.busy_since: float | None = None
        self._poller = ReconnectingPoller(connections, make)
        self.thread = threading.Thread(
            target=connections.run, args=[self._serve], name="bloomguard-poll", daemon=True
        )
        self.thread.start()

    def _serve(self) -> None:
        with contextlib.closing(self._poller):
            while self._serve_batch():
                pass

    def _serve_batch(self) -> bool:
        batch = [self.requests.get()]
        while not self.requests.empty():
            batch.append(self.requests.get())
        self.busy_since = time.monotonic()
        outcomes: dict[object, str | None] = {}
        for request in filter(None, batch):  # each was made before any of these polls begins
            if request.subject not in outcomes:
                outcomes[request.subject] = request.poll(self._poller)
            request.outcome = outcomes[request.subject]
            request.wake()
        self.busy_since = None
        return None not in batch


class ThreadPolls(Polls):
    def start_afresh(self) -> None:
        super().start_afresh()
        self._worker: _Worker | None = None
        self._starting = threading.Lock()

    def run(self, subject: object, poll: Poll, callers: Connection | None) -> str | None:
        try:
            worker = self._worker or self._start()
        except RuntimeError:  # no more threads can be started
            return "busy"
        stuck_for = time.monotonic() - (worker.busy_since or float("inf"))
        if stuck_for > POLL_TIMEOUT:
            if stuck_for > _GIVE_UP_ON_THREAD:
                self.hang_up(wait=0)
            return "busy"
        if is_in_greenlet():
            return wait_in_greenlet(self._ask_from_loop(worker, subject, poll))
        answered = threading.Lock()
        answered.acquire()
        request = _Request(subject, poll, answered.release)
        worker.requests.put(request)
        answered.acquire(timeout=POLL_TIMEOUT)
        return request.outcome

    def hang_up(self, wait: float = 1.0) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.requests.put(None)
            worker.thread.join(wait)

    def _start(self) -> _Worker:
        with self._starting:
            if self._worker is None:
                self._worker = _Worker(self._connections, self._make)
                weakref.finalize(self, self._worker.requests.put, None).atexit = False
            return self._worker

    async def _ask_from_loop(self, worker: _Worker, subject: object, poll: Poll) -> str | None:
        loop = asyncio.get_running_loop()
        answered = asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop was closed meanwhile
                loop.call_soon_threadsafe(answered.set)

        request = _Request(subject, poll, wake)
        worker.requests.put(request)
        timer = loop.call_later(POLL_TIMEOUT, answered.set)
        try:
            await answered.wait()
        finally:
            timer.cancel()
        return request.outcome
