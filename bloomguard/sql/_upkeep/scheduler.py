"""Decides when filters are tended: in the background, and only while someone wants them."""

import contextlib
import functools

from sqlalchemy import Connection

from bloomguard._runtime import clock, process
from bloomguard._runtime.waiting import BusyError, off_the_greenlets
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._sqlalchemy.greenlets import outside_the_loop
from bloomguard.sql._upkeep.builder import FilterBuilder

_SECONDS_WANTED = 12.0  # after a request, for which a failure is retried: longer than one pause


class Scheduler:
    def __init__(self, builder: FilterBuilder, *, background: bool) -> None:
        engine = builder.connections.engine
        self._builder = builder
        self._connections = builder.connections
        self._background = background
        self._has_thread = background and not self._connections.are_borrowed
        self.works_in_lookups = background and not self._has_thread
        self._wanted_until: dict[GuardedKey, float] = {}
        self._stopped = False
        self._task = builder.worker.add(self._step)
        EngineWatch.of(engine).on_dispose[self] = Scheduler._after_dispose
        process.listeners.add(self)

    def request(self, guarded: GuardedKey) -> bool:
        """Have the key's filter tended if it needs that. False if no thread will."""
        if not self._background or self._stopped:
            return False
        if self._builder.is_needed(guarded):
            self._wanted_until[guarded] = clock.now() + _SECONDS_WANTED
            if self._has_thread:
                delay = self._builder.seconds_until_due(guarded)
                if self._connections.can_open:
                    return self._task.wake(delay)
                self._connections.call_when_openable(self._task.wake)
        return self._has_thread

    def tend_in_lookup(self, guarded: GuardedKey) -> None:
        """Where no background thread can use the database."""
        if guarded in self._wanted_until:
            self._tend(self._still_wanted())

    def tend_now(self, guarded: GuardedKey) -> None:
        """For explicit calls. Without background work, a filter that answers is left as it is."""
        is_due = (synced := guarded.synced) and synced.is_due
        if self._background or is_due or not guarded.is_answering:
            tend = functools.partial(self._tend, [guarded])
            tend() if self._connections.are_borrowed else off_the_greenlets(tend)

    def stop(self) -> None:
        self._stopped = self._builder.interrupt = True
        self._task.cancel()

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """The worker ends its step, so a child inherits no lock and no SQLite connection."""

    def after_fork_in_child(self) -> None:
        self._connections.after_fork_in_child()
        self._builder.interrupt = self._stopped
        self._wanted_until = {}

    def at_exit(self) -> None:
        pass

    def _after_dispose(self, patience: float) -> None:
        """The application has no connection now, so have none either: it may replace the file."""

        def end_the_step() -> None:
            with contextlib.ExitStack() as undo:
                self._pause(undo, patience)

        process.notice_fork()
        self._connections.await_first_attempt(patience)
        if self._wanted_until:
            self._wanted_until.clear()
            outside_the_loop(end_the_step)

    def _pause(self, undo: contextlib.ExitStack, patience: float) -> None:
        """Stop background work until `undo` is closed."""
        self._builder.interrupt = True
        undo.callback(lambda: setattr(self._builder, "interrupt", self._stopped))
        if self._task.stepping.acquire(timeout=patience):
            undo.callback(self._task.stepping.release)

    def _step(self) -> float | None:
        if self._connections.can_open and (wanted := self._still_wanted()):
            self._connections.run(functools.partial(self._tend, wanted))
        pauses = map(self._builder.seconds_until_due, self._still_wanted())
        pause = min(pauses, default=None)
        return None if pause is None or not self._connections.can_open else max(pause, 0.02)

    def _still_wanted(self) -> list[GuardedKey]:
        now = clock.now()
        for guarded, until in list(self._wanted_until.items()):
            if now > until or not self._builder.is_needed(guarded):
                self._wanted_until.pop(guarded, None)
        return list(self._wanted_until)

    def _tend(self, keys: list[GuardedKey]) -> None:
        with contextlib.suppress(BusyError):  # an explicit call is at work
            self._connections.in_turn(lambda: self._tend_in_turn(keys), patience=0)

    def _tend_in_turn(self, keys: list[GuardedKey]) -> None:
        builder = self._builder
        with contextlib.ExitStack() as closing:

            @functools.cache
            def connect() -> Connection:
                return closing.enter_context(self._connections.open())

            for guarded in keys:
                is_due = builder.is_needed(guarded) and not builder.seconds_until_due(guarded)
                if is_due and not builder.is_interrupted and not builder.tend(connect, guarded):
                    closing.close()
                    connect.cache_clear()
