"""Where a poll waits and is renewed: among threads and greenlets, or on an event loop."""

import asyncio
import contextvars
from collections.abc import AsyncGenerator, Callable
from typing import Generic, Protocol, TypeVar

from bloomguard._runtime import clock
from bloomguard._runtime.threads import Thread
from bloomguard._runtime.waiting import Bell, Turn, wait_for_thread
from bloomguard._runtime.worker import Worker
from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._engine.failures import as_failure
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet, is_in_greenlet, wait_in_greenlet

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Job(Protocol[T_co]):
    """Work that goes on when its caller stops waiting."""

    def wait(self, seconds: float) -> bool:
        """Whether it has ended."""

    def result(self) -> T_co:
        """Whatever it raises is a failure, since nothing interrupts it."""

    def abandon(self) -> None: ...


class Place(Protocol):
    turn: Turn

    @property
    def has_ended(self) -> bool: ...

    def run_later(self, subject: object, delay: float, work: Callable[[], object]) -> None: ...

    def cancel_later(self) -> None: ...


class OnThreads:
    has_ended = False

    def __init__(self, may_switch: Callable[[], bool]) -> None:
        self.turn = Turn(Bell(may_switch))
        self._due: dict[object, tuple[float, Callable[[], object]]] = {}
        self._task = Worker("bloomguard-poll").add(self._run_due)

    def run_later(self, subject: object, delay: float, work: Callable[[], object]) -> None:
        self._due[subject] = (clock.now() + delay, work)
        self._task.wake(delay)

    def cancel_later(self) -> None:
        self._due.clear()

    def _run_due(self) -> float | None:
        for subject, (due, work) in list(self._due.items()):
            if due <= clock.now():
                self._due.pop(subject, None)
                work()
        times = [due for due, _ in list(self._due.values())]
        return min(times) - clock.now() if times else None


def start_thread(work: Callable[[], T], may_switch: Callable[[], bool]) -> Job[T] | None:
    thread = Thread("bloomguard-connect", work)
    return _ThreadJob(thread, may_switch) if thread.start() else None


class _ThreadJob(Generic[T]):
    def __init__(self, thread: Thread[T], may_switch: Callable[[], bool]) -> None:
        self._thread, self._may_switch = thread, may_switch

    def wait(self, seconds: float) -> bool:
        return wait_for_thread(self._thread, seconds, switch=self._may_switch())

    def result(self) -> T:
        if isinstance(self._thread.error, Exception):
            as_failure(self._thread.error)
        return self._thread.result()

    def abandon(self) -> None:
        """What it opens is closed when it is collected."""


def running_loop() -> asyncio.AbstractEventLoop | None:
    """The one that the caller can wait on."""
    return asyncio.get_running_loop() if is_in_greenlet() else None


class OnLoop:
    def __init__(self, at_shutdown: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self.turn = Turn(_LoopBell())
        self._timers: dict[object, asyncio.TimerHandle] = {}
        self._lifetime = _until_shutdown(at_shutdown)
        wait_in_greenlet(anext(self._lifetime))

    @property
    def has_ended(self) -> bool:
        return self._loop.is_closed()

    def run_later(self, subject: object, delay: float, work: Callable[[], object]) -> None:
        if earlier := self._timers.get(subject):
            earlier.cancel()
        self._timers[subject] = self._loop.call_later(delay, start_task, work)

    def cancel_later(self) -> None:
        while self._timers:
            self._timers.popitem()[1].cancel()


async def _until_shutdown(then: Callable[[], None]) -> AsyncGenerator[None]:
    """A loop finishes its async generators when it shuts down, or when they are collected."""
    try:
        yield
    finally:
        await in_greenlet(then)


_tasks: set[asyncio.Task[object]] = set()  # a loop holds its tasks only weakly


def start_task(work: Callable[[], T]) -> Job[T]:
    # In an empty context, so that no request's variables reach a listener that connects.
    task = asyncio.get_running_loop().create_task(in_greenlet(work), context=contextvars.Context())
    _tasks.add(task)
    task.add_done_callback(_forget)
    return _TaskJob(task)


def _forget(task: asyncio.Task[object]) -> None:
    _tasks.discard(task)
    if not task.cancelled():
        task.exception()  # or asyncio would log it, if nobody is waiting any more


class _TaskJob(Generic[T]):
    def __init__(self, task: asyncio.Task[T]) -> None:
        self._task = task

    def wait(self, seconds: float) -> bool:
        if seconds:
            wait_in_greenlet(asyncio.wait([self._task], timeout=seconds))
        return self._task.done()

    def result(self) -> T:
        if self._task.cancelled():
            raise Busy
        if isinstance(error := self._task.exception(), Exception):
            as_failure(error)
        return self._task.result()

    def abandon(self) -> None:
        self._task.cancel()


class _LoopBell(Bell):
    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    def ring(self) -> None:
        while self._waiters:
            self._waiters.pop(0).cancel()

    def wait(self, seconds: float) -> float:
        self._waiters.append(rung := asyncio.get_running_loop().create_future())
        has_rung = wait_in_greenlet(asyncio.wait([rung], timeout=seconds))[0]
        return 0.0 if has_rung else seconds
