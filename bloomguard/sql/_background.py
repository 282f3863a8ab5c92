"""A guard's background thread, and what happens to guards when the process forks or exits."""

import atexit
import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Protocol

PATIENCE = 5.0  # for the thread to finish its step


class BackgroundThread:
    """Calls a method while its object lives. It returns the seconds until it is next due."""

    def __init__(self, step: Callable[[], float]) -> None:
        self.stepping = threading.Lock()
        self._step = weakref.WeakMethod(step)
        self._wake = threading.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="bloomguard-upkeep", daemon=True)

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        if self._thread.ident is None and not self._stopped:
            with contextlib.suppress(RuntimeError):  # a race to start it, or no more threads
                self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopped = True
        self.wake()
        if self.is_running:
            self._thread.join(PATIENCE)

    def _run(self) -> None:
        while not self._stopped and (step := self._step()):
            with self.stepping:
                due = step()
            del step  # so that a forgotten guard can be collected
            if self._wake.wait(due):
                time.sleep(0.01)  # lookups may wake us without a pause
            self._wake.clear()


class FollowsProcess(Protocol):
    def before_fork(self, undo_in_parent: contextlib.ExitStack) -> None: ...
    def after_fork_in_child(self) -> None: ...
    def at_exit(self) -> None: ...


followers: weakref.WeakSet[FollowsProcess] = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    _forking.undo = contextlib.ExitStack()
    for follower in list(followers):
        follower.before_fork(_forking.undo)


def _after_fork_in_child() -> None:
    for follower in list(followers):
        follower.after_fork_in_child()


@atexit.register
def _at_exit() -> None:
    for follower in list(followers):
        follower.at_exit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _forking.undo.close(),
        after_in_child=_after_fork_in_child,
    )
