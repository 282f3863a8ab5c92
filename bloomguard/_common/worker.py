"""The thread on which guards do their background work."""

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
    """Runs its tasks' steps, one at a time. It has a thread only while one is scheduled."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._thread: threading.Thread | None = None
        self._tasks: weakref.WeakSet[Task] = weakref.WeakSet()
        self.after_fork_in_child()
        process.listeners.add(self)

    def add(self, step: Step) -> "Task":
        """`step` is a bound method, and is held weakly. Nothing runs until the task is woken."""
        task = Task(self, step)
        with self._changed:
            self._tasks.add(task)
        return task

    def reschedule(self) -> bool:
        """Call it after changing when a task is due. False if no thread can be started."""
        with self._changed:
            if self._thread is None:
                thread = threading.Thread(target=self._run, name=self._name, daemon=True)
                try:
                    thread.start()
                except RuntimeError:  # no more threads, or Python is exiting
                    return False
                self._thread = thread
            self._changed.notify()
        return True

    def retire_if_unused(self) -> None:
        """End the thread now, without lingering, if every task is cancelled."""
        with self._changed:
            thread = self._thread if self._is_unused() else None
            self._changed.notify()
        if thread and thread is not threading.current_thread():
            thread.join(0.1)

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """Each task's owner knows whether a fork may interrupt its step."""

    def after_fork_in_child(self) -> None:
        self._changed = threading.Condition()
        self._thread = None
        for task in self._tasks:
            task.reset()

    def at_exit(self) -> None:
        """The thread is a daemon, so it keeps no process from exiting."""

    def _is_unused(self) -> bool:
        return all(task.cancelled for task in self._tasks)

    def _run(self) -> None:
        while task := self._next_due():
            task.run()
            del task  # so that a guard that the application has dropped can be collected

    def _next_due(self) -> "Task | None":
        leave_at = time.monotonic() + _LINGER
        with self._changed:
            while True:
                first = min(self._tasks, key=lambda task: task.due, default=None)
                due, now = first.due if first else math.inf, time.monotonic()
                if due <= now:
                    return first
                del first
                if due == math.inf and (now >= leave_at or self._is_unused()):
                    self._thread = None
                    return None
                self._changed.wait((leave_at if due == math.inf else due) - now)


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
        due = max(time.monotonic() + delay, self._not_before)
        if due < self.due and not self.cancelled:
            self.due = due
            if not self._worker.reschedule():
                self.due = math.inf
                return False
        return not self.cancelled

    def cancel(self) -> None:
        """For good. Waits for a step that is under way."""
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
            self.stepping.release()
