"""The thread on which guards do their background work."""

import atexit
import contextlib
import math
import threading
import time
import weakref
from collections.abc import Callable

from bloomguard._common import process
from bloomguard._common.reports import logger

STEP_PATIENCE = 5.0  # seconds to wait for a step to end
_SHORTEST_GAP = 0.01  # between two steps of a task, since lookups may wake it without a pause
_LINGER = 1.0  # seconds for which a thread with nothing scheduled stays, in case more comes

Step = Callable[[], float | None]  # returns the seconds until it is next due; None is never


class Worker:
    """Runs its tasks' steps, one at a time. It has a thread only while one is scheduled.

    The thread ends before every fork, so a step should return soon after `is_pausing` turns true.
    A child forked from C hangs if another thread was so much as waiting for the GIL.
    With `short_steps`, each step promises to, and the process's exit waits for it as well.
    """

    _thread: threading.Thread | None
    _last_thread: threading.Thread | None  # it may still be ending

    def __init__(self, name: str, *, short_steps: bool = False) -> None:
        self._name = name
        self._tasks: weakref.WeakSet[Task] = weakref.WeakSet()
        self._short_steps = short_steps
        self.after_fork_in_child()
        _workers.add(self)
        process.listeners.add(self)

    @property
    def is_pausing(self) -> bool:
        return self._pauses > 0

    def add(self, step: Step) -> "Task":
        """`step` is a bound method, and is held weakly. Nothing runs until the task is woken."""
        process.notice_fork()
        task = Task(self, step)
        with self._changed:
            self._tasks.add(task)
        return task

    def reschedule(self) -> bool:
        """Call it after changing when a task is due. False if no thread can be started."""
        with self._changed:
            if self._has_exited:
                return False
            if self._thread is None and not self._pauses:
                return self._start_thread()
            self._changed.notify()
        return True

    def _start_thread(self) -> bool:
        _fork_hooks.install()
        if self._short_steps and self._last_thread is None:
            process.at_multiprocessing_exit(self.at_exit)
        thread = threading.Thread(target=self._run, name=self._name, daemon=True)
        try:
            thread.start()
        except RuntimeError:  # no more threads, or Python is exiting
            return False
        self._thread = self._last_thread = thread
        return True

    def retire_if_unused(self) -> None:
        """End the thread now, without lingering, if every task is cancelled."""
        with self._changed:
            if not self._is_unused():
                return
            thread = self._thread
            self._changed.notify()
        if thread is threading.current_thread():
            return
        if thread:
            thread.join(0.1)
        # Never from the thread: a fork's first hook is just where it would get the GIL.
        if all(w._is_unused() and not (w._thread or w._pauses) for w in list(_workers)):
            _fork_hooks.remove()

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        self._pause()
        undo.callback(self._resume)

    def after_fork_in_child(self) -> None:
        self._changed = threading.Condition()
        self._thread = self._last_thread = None
        self._pauses, self._has_exited = 0, False
        for task in self._tasks:
            task.reset()

    def at_exit(self) -> None:
        """The thread is a daemon, so a long step keeps no process from exiting."""
        self._has_exited = True
        if self._short_steps:
            self._pause()

    def _pause(self) -> None:
        process.notice_fork()
        with self._changed:
            self._pauses += 1
            self._changed.notify()
            thread = self._last_thread
        if thread and thread is not threading.current_thread():
            thread.join(STEP_PATIENCE)

    def _resume(self) -> None:
        with self._changed:
            self._pauses -= 1
            if not self._pauses and any(task.due < math.inf for task in self._tasks):
                self.reschedule()

    def _is_unused(self) -> bool:
        return all(task.cancelled for task in list(self._tasks))

    def _run(self) -> None:
        while task := self._next_due():
            task.run()
            del task  # so that a guard that the application has dropped can be collected

    def _next_due(self) -> "Task | None":
        leave_at = time.monotonic() + _LINGER
        with self._changed:
            while not self._pauses:
                first = min(self._tasks, key=lambda task: task.due, default=None)
                due, now = first.due if first else math.inf, time.monotonic()
                if due <= now:
                    return first
                del first
                if due == math.inf and (now >= leave_at or self._is_unused()):
                    break
                # Never for long: the task may be collected meanwhile.
                self._changed.wait(min((leave_at if due == math.inf else due) - now, _LINGER))
            self._thread = None
            return None


def _pause_all() -> None:
    _paused.append(workers := list(_workers))
    for worker in workers:
        worker._pause()


def _resume_all() -> None:
    for worker in _paused.pop():
        worker._resume()


_workers: weakref.WeakSet[Worker] = weakref.WeakSet()
_paused: list[list[Worker]] = []  # by each fork that is under way
# One pair for all: a worker may be collected, and the C library would still call its hooks.
_fork_hooks = process.NativeForkHooks(_pause_all, _resume_all)
atexit.register(_fork_hooks.close)


class Task:
    """Work that recurs. After a fork it sleeps until it is woken again."""

    def __init__(self, worker: Worker, step: Step) -> None:
        self._worker = worker
        self._step = weakref.WeakMethod(step)
        self.cancelled = False
        self.reset()

    def reset(self) -> None:
        self.stepping = threading.RLock()  # held during a step: take it to pause the task
        self.due = math.inf
        self._not_before = 0.0

    def wake(self, delay: float = 0.0) -> bool:
        """Have a step begin after this call, within about `delay` seconds. False if none will."""
        if not process.SAME_PROCESS[0]:
            process.notice_fork()
        due = max(time.monotonic() + delay, self._not_before)
        if due < self.due and not self.cancelled:
            self.due = due
            if not self._worker.reschedule():
                self.due = math.inf
                return False
        return not self.cancelled

    def cancel(self) -> None:
        """For good. Waits for a step that is under way."""
        process.notice_fork()
        self.cancelled, self.due = True, math.inf
        if self.stepping.acquire(timeout=STEP_PATIENCE):
            self.stepping.release()
        self._worker.retire_if_unused()

    def run(self) -> None:
        """For the worker. A paused task is put off, so that it holds up no other."""
        if not self.stepping.acquire(blocking=False):
            self.due = time.monotonic() + _SHORTEST_GAP
            return
        try:
            self.due, self._not_before = math.inf, time.monotonic() + _SHORTEST_GAP
            step = None if self.cancelled else self._step()
            if step and (delay := step()) is not None:
                self.wake(delay)
        except Exception as error:  # its message could quote a key
            logger.warning("background work failed with %s", type(error).__name__)
        finally:
            step = None  # first: whoever cancels the task may count on its owner being freed
            self.stepping.release()
