"""Every wait. Each ends in time even if the clock stands still.

With `switch=True` a wait lets the application's other greenlets run. Ask for that only where the
unguarded call could have switched too, and never inside an LMDB transaction.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

from bloomguard._errors import BloomguardError
from bloomguard._runtime import clock, green, threads
from bloomguard._runtime.unpatched import queue, select, time

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_GLANCE = 0.001  # between looks of a greenlet, which nothing on another thread can wake


class BusyError(BloomguardError):
    """Another thread or process kept a lock for longer than we were willing to wait."""


def can_switch() -> bool:
    return not threads.is_our_thread() and green.switching_sleep() is not None


def _before_blocking() -> None:
    if threads.is_our_thread():
        green.wake_waiters()


def sleep(seconds: float, *, switch: bool = False) -> None:
    _before_blocking()
    ((switch and can_switch() and green.switching_sleep()) or time.sleep)(seconds)


def pauses(timeout: float | None, first: float = 0.002, longest: float = 0.02) -> Iterator[float]:
    """The seconds to wait before each try, starting with none, until `timeout` has passed."""
    limit = math.inf if timeout is None else timeout
    started, waited, pause = clock.now(), 0.0, first
    yield 0.0
    while (left := limit - max(clock.now() - started, waited)) > 0:
        yield min(pause, left)
        waited, pause = waited + pause, min(2 * pause, longest)


def tries(timeout: float | None, every: float, *, switch: bool = False) -> Iterator[None]:
    """For a loop that tries something now, and then every so often, until `timeout` has passed."""
    for pause in pauses(timeout, every, every):
        if pause:
            sleep(pause, switch=switch)
        yield


def wait_until(
    look: Callable[[], bool | None], timeout: float | None, *, switch: bool = False
) -> bool:
    """`look` gives True when ready, False when waiting cannot help, and otherwise None."""
    for pause in pauses(timeout):
        if pause:
            sleep(pause, switch=switch)
        if (outcome := look()) is not None:
            return outcome
    return False


def wait_for_input(descriptor: int, seconds: float, *, switch: bool = False) -> bool:
    """Whether the socket has something to read."""
    if switch and can_switch():
        return green.switching_wait_for_input(descriptor, seconds)
    if not hasattr(select, "poll"):  # Windows, whose select() takes a socket of any number
        return bool(select.select([descriptor], [], [], seconds)[0])
    watched = select.poll()
    watched.register(descriptor, select.POLLIN)
    return bool(watched.poll(seconds * 1000))


def wait_for_thread(thread: threads.Thread[T], seconds: float | None, *, switch: bool) -> bool:
    """Whether it has ended."""
    if switch and can_switch():
        return wait_until(lambda: not thread.is_alive or None, seconds, switch=True)
    return any(thread.join(pause) for pause in pauses(seconds, 1.0, 1.0))


def off_the_greenlets(work: Callable[[], T]) -> T:
    """Call `work`, which may block for long. Under gevent, other greenlets run meanwhile."""
    if can_switch() and (thread := threads.Thread("bloomguard-call", work)).start():
        wait_for_thread(thread, None, switch=True)
        return thread.result()
    return work()


class Bell:
    """Wakes one waiter, now or when it next waits. Ringing takes no lock."""

    def __init__(self, may_switch: Callable[[], bool] = bool) -> None:
        self._rings: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._may_switch = may_switch

    def ring(self) -> None:
        if self._rings.empty():
            self._rings.put(None)

    def wait(self, seconds: float) -> float:
        """Returns the seconds that have surely passed. It may return without a ring."""
        if self._may_switch() and can_switch():
            sleep(_GLANCE, switch=True)
            return _GLANCE
        _before_blocking()
        with contextlib.suppress(queue.Empty):
            self._rings.get(timeout=seconds)
            return 0.0
        return seconds


class Turn:
    """A lock for threads and greenlets alike, which no exception can leave held."""

    def __init__(self, bell: Bell | None = None) -> None:
        """The bell says how to wait for it."""
        self._holder: dict[None, object] = {}  # setdefault takes it and records who did, at once
        self._freed = bell or Bell()
        self._is_wanted = False  # ever, by someone who had to wait

    def run(self, work: Callable[[*Arguments], T], patience: float | None, *given: *Arguments) -> T:
        """Call `work` while nobody else does, or raise BusyError after `patience` seconds."""
        token = object()
        try:
            try:
                if self._holder.setdefault(None, token) is not token:
                    self.take(token, patience)
                return work(*given)
            finally:
                self.give_back(token)
        finally:
            if self._holder.get(None) is token:  # an exception came as it was being given back
                self.give_back(token)

    def take(self, token: object, patience: float | None) -> None:
        started, waited, self._is_wanted = clock.now(), 0.0, True
        while self._holder.setdefault(None, token) is not token:
            if patience is not None and max(clock.now() - started, waited) >= patience:
                raise BusyError
            waited += self._freed.wait(0.02)  # briefly, in case an exception kept it from ringing

    def give_back(self, token: object) -> None:
        """It does nothing unless `token` holds the turn."""
        if self._holder.get(None) is token:
            del self._holder[None]
            if self._is_wanted:
                self._freed.ring()


class SharedLock:
    """Stands in for one of gevent's locks, which our threads must take as well as greenlets."""

    def __init__(self) -> None:
        self._turn = Turn(Bell(can_switch))
        self._token = object()

    def __enter__(self) -> None:
        self._turn.take(token := object(), None)
        self._token = token

    def __exit__(self, *error: object) -> None:
        self._turn.give_back(self._token)
