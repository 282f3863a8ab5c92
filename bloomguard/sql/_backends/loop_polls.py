"""Polls through an asyncio driver, on the event loop of the lookup that needs them.

Each runs as a task of its own, so a lookup that gives up or is cancelled leaves it whole.
"""

import asyncio
import contextlib
import contextvars
import time
from collections.abc import AsyncGenerator

from sqlalchemy import Connection

from bloomguard._common import process
from bloomguard.sql._backends.polling import POLL_TIMEOUT, Poll, Poller, Polls, ReconnectingPoller
from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet, is_in_greenlet, wait_in_greenlet

_GIVE_UP_ON_CONNECTION = 10.0  # its socket may take minutes to notice that the server is gone


class _LoopPoller(ReconnectingPoller):
    """A renewal may fall due while its loop shuts down, and must then open nothing."""

    has_ended = False

    def _connect(self) -> Poller:
        if self.has_ended:
            raise Busy
        return super()._connect()


class _OnOneLoop:
    """A connection belongs to the loop that opened it."""

    def __init__(self, loop: asyncio.AbstractEventLoop, poller: _LoopPoller) -> None:
        self.loop = loop
        self.timers: dict[object, asyncio.TimerHandle] = {}
        self.poller = poller
        self._turn = asyncio.Lock()
        self._busy_since: float | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._lifetime: AsyncGenerator[None] | None = None

    async def run(self, poll: Poll) -> str | None:
        if self._busy_since and (stuck_for := time.monotonic() - self._busy_since) > POLL_TIMEOUT:
            if stuck_for > _GIVE_UP_ON_CONNECTION:
                self._cancel_polls()
            return "busy"
        answer: asyncio.Future[str | None] = self.loop.create_future()
        self.start(poll, answer)
        timer = self.loop.call_later(POLL_TIMEOUT, _settle, answer, "busy")
        try:
            return await answer
        finally:
            timer.cancel()

    def start(self, poll: Poll, answer: asyncio.Future[str | None] | None = None) -> None:
        # In an empty context, so that no request's variables reach a listener that connects.
        task = self.loop.create_task(self._poll(poll, answer), context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        while self.timers:
            self.timers.popitem()[1].cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=POLL_TIMEOUT)
            self._cancel_polls()
        async with self._turn:
            if lifetime := self._lifetime:
                self._lifetime = None
                await lifetime.aclose()

    async def _poll(self, poll: Poll, answer: asyncio.Future[str | None] | None) -> None:
        async with self._turn:
            if self._lifetime is None:
                self._lifetime = _closing_with_the_loop(self.poller)
                await anext(self._lifetime)
            self._busy_since = time.monotonic()
            try:
                outcome = await in_greenlet(lambda: poll(self.poller))
            finally:
                self._busy_since = None
        if answer:
            _settle(answer, outcome)

    def _cancel_polls(self) -> None:
        for task in self._tasks:
            task.cancel()


def _settle(answer: asyncio.Future[str | None], outcome: str | None) -> None:
    if not answer.done():
        answer.set_result(outcome)


async def _closing_with_the_loop(poller: _LoopPoller) -> AsyncGenerator[None]:
    """A loop finishes its async generators when it shuts down, or when they are collected."""
    try:
        yield
    finally:
        poller.has_ended = True
        await in_greenlet(poller.close)


class LoopPolls(Polls):
    def run(self, poll: Poll, callers: Connection | None = None) -> str | None:
        if not is_in_greenlet():
            return "no_connection"
        return wait_in_greenlet(self._here().run(poll))

    def run_later(self, subject: object, delay: float, poll: Poll) -> None:
        here = self._here()

        def start() -> None:
            del here.timers[subject]
            if not here.poller.has_ended:
                here.start(poll)

        if earlier := here.timers.get(subject):
            earlier.cancel()
        here.timers[subject] = here.loop.call_later(delay, start)

    def hang_up(self) -> None:
        process.notice_fork()
        for loop in list(self._by_loop):
            on_loop = self._by_loop.pop(loop)
            if is_in_greenlet() and loop is asyncio.get_running_loop():
                wait_in_greenlet(on_loop.close())
            # Any other is closed by its own loop, once it is collected.

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """Nothing can be awaited here."""

    def after_fork_in_child(self) -> None:
        super().after_fork_in_child()
        self._by_loop: dict[asyncio.AbstractEventLoop, _OnOneLoop] = {}

    def _here(self) -> _OnOneLoop:
        loop = asyncio.get_running_loop()
        here = self._by_loop.get(loop)
        if here is None:
            for other in list(self._by_loop):
                if other.is_closed():
                    self._by_loop.pop(other, None)
            poller = _LoopPoller(self._connections, self._make)
            here = self._by_loop[loop] = _OnOneLoop(loop, poller)
        return here
