"""Owns a guard's filters, and decides when each is polled, mended, rebuilt or saved."""

import asyncio
import contextlib
import functools
import itertools
import time
from collections.abc import Iterator

from sqlalchemy import Connection, Engine

from bloomguard._common import process
from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.verify import verify_report
from bloomguard._common.worker import STEP_PATIENCE, Worker
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends import backend_class
from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.signals import NotInstalled
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._proof.prover import Prover
from bloomguard.sql._sqlalchemy.greenlets import is_in_greenlet, wait_in_greenlet
from bloomguard.sql._upkeep.builder import FilterBuilder
from bloomguard.sql._upkeep.verify import verify_filter

_TICK = 1.0  # seconds between the background thread's own polls


class FilterManager:
    """Its methods block. Those that use the database must be called through `connections.run`."""

    def __init__(
        self,
        engine: Engine,
        specs: list[KeySpec],
        policy: SizingPolicy,
        *,
        quiet_window: float,
        max_staleness: float,
        background: bool,
    ) -> None:
        self.engine = engine
        make_backend = backend_class(engine.dialect.name, engine.dialect.driver)
        self.backend = make_backend(engine, background=background)
        self.connections = self.backend.connections
        self.watch = EngineWatch.of(engine)
        self.guarded_keys = {spec: GuardedKey(spec) for spec in specs}
        self.builder = FilterBuilder(self.backend, policy)
        self.prover = Prover(
            self.backend,
            self.watch,
            quiet_window=quiet_window,
            max_staleness=max_staleness,
            call_for_repair=self.call_for_repair,
        )
        self.enabled = True
        self.closed = False
        self.resting = False  # no lookup since the engine was disposed or the guard uninstalled
        self._quiet_window = quiet_window
        self._background = background
        self._task = Worker("bloomguard-upkeep").add(self._background_step)
        self._started = False
        self.watch.on_dispose[self] = FilterManager._after_dispose
        process.listeners.add(self)

    def install(self, allow_publication: bool) -> None:
        policy = self.builder.policy
        with self._job() as connection:
            options = InstallOptions(self._quiet_window, allow_publication)
            self.backend.install(connection, list(self.guarded_keys), options)
            for guarded in self.guarded_keys.values():
                synced = self.builder.load(connection, guarded)
                if (
                    synced is None
                    or guarded.is_spoiled(synced)
                    or (synced.bloom.error_rate != policy.error_rate and not policy.memory_limit)
                ):
                    self.builder.rebuild(connection, guarded, None)
        self.resting = False
        self.start()

    def uninstall(self) -> None:
        with self._job() as connection:
            self.backend.uninstall(connection, list(self.guarded_keys))
            self.resting = True
            for guarded in self.guarded_keys.values():
                guarded.synced, guarded.trouble = None, "it was uninstalled: call guard.install()"

    def rebuild(self, progress: Progress | None, *, vacuum: bool = False) -> None:
        def rebuild_all() -> None:
            for guarded in self.guarded_keys.values():
                self.builder.rebuild(connection, guarded, progress)

        with self._job() as connection:
            if vacuum:
                self.backend.compact(connection, list(self.guarded_keys), rebuild_all)
            else:
                rebuild_all()

    def verify(self, progress: Progress | None) -> VerifyReport:
        with self._job() as connection:
            comparisons = {
                spec.name: verify_filter(self.builder, connection, guarded, progress)
                for spec, guarded in self.guarded_keys.items()
            }
        self.call_for_repair()
        return verify_report(comparisons)

    def check_ready(self, *, forever: bool) -> bool:
        """One step of waiting. Raises InstallError where waiting cannot help."""
        self.check_open()
        waiting = [
            guarded for guarded in self.guarded_keys.values() if self.proven(guarded) is None
        ]
        for guarded in waiting:
            if isinstance(guarded.error, InstallError if forever else NotInstalled):
                with self.connections.open() as connection:
                    self.builder.load(connection, guarded)  # raises, unless it was installed since
        return not waiting

    def proven(self, guarded: GuardedKey, *, patience: float = 0.0) -> SyncedFilter | None:
        """For explicit calls: a filter that holds every key committed before this call."""
        self.resting = False
        self.start()
        deadline = time.monotonic() + patience
        for attempt in itertools.count():
            synced = guarded.synced
            if synced and not synced.behind and self._poll(guarded, synced) is None:
                return synced
            if attempt and (
                guarded.error
                or not self.connections.work_in_any_thread
                or time.monotonic() > deadline
            ):
                break
            if not self._started:
                self._tend(guarded)
            if attempt:
                time.sleep(0.01)
        return None

    def stats(self) -> dict[str, FilterStats]:
        return {
            spec.name: guarded.stats("closed" if self.closed else None if self.enabled else "off")
            for spec, guarded in self.guarded_keys.items()
        }

    def check_open(self) -> None:
        if self.closed:
            raise BloomguardError("the guard is closed: make a new one")

    def start(self) -> None:
        """Start the background work, if this guard has any and this process does not yet."""
        if not self._started:
            self.call_for_repair()

    def call_for_repair(self) -> None:
        if self._background and self.connections.work_in_any_thread and self.connections.can_open:
            self._started = self._task.wake()

    def tend_in_lookup(self, guarded: GuardedKey) -> None:
        """Where no background thread can use the database."""
        if self._background and self.builder.is_needed(guarded):
            self._tend(guarded)

    def close(self, *, save: bool = True) -> None:
        if self.closed:
            return
        self.closed = self.builder.interrupt = True
        self._task.cancel()
        with self.backend.polls.lock:
            self.backend.polls.hang_up()
        for guarded in self.guarded_keys.values():
            if save:
                self.builder.save(guarded)
            guarded.synced = None

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """A child must inherit no held lock, and no open SQLite connection."""
        if self._pause(undo) and not self.backend.has_quiet_windows:
            self.backend.polls.hang_up()

    def after_fork_in_child(self) -> None:
        self.connections.after_fork_in_child()
        self.builder.interrupt = self.closed
        self.backend.polls.start_afresh()
        self._started = False

    def at_exit(self) -> None:
        if not self.backend.saves_in_background:  # otherwise there is nothing to save
            self.close()

    def _after_dispose(self) -> None:
        """The application has no connection now, so have none either: it may replace the file."""
        if is_in_greenlet():
            return wait_in_greenlet(asyncio.to_thread(self._after_dispose))
        with contextlib.ExitStack() as undo:
            if self._pause(undo):
                self.resting = True
                self.backend.polls.hang_up()

    def _pause(self, undo: contextlib.ExitStack) -> bool:
        """Stop polls and background work until `undo` is closed. False if they do not stop."""
        self.builder.interrupt = True
        undo.callback(lambda: setattr(self.builder, "interrupt", self.closed))
        for lock in (self._task.stepping, self.backend.polls.lock):
            if not lock.acquire(timeout=STEP_PATIENCE):
                return False
            undo.callback(lock.release)
        return True

    def _background_step(self) -> float:
        due = _TICK
        for guarded in self.guarded_keys.values():
            if self.builder.interrupt or self.resting:
                break
            if (synced := guarded.synced) and not synced.behind:
                self._poll(guarded, synced)
            if self.builder.is_needed(guarded):
                self.connections.run(functools.partial(self._tend, guarded))
            if not guarded.is_answering:
                due = min(due, max(guarded.repairs.remaining(), 0.02))
        return due

    def _tend(self, guarded: GuardedKey) -> None:
        with self.connections.turn(wait=0) as ours:
            if ours:
                self.builder.tend(guarded, improve=self._background)

    def _poll(self, guarded: GuardedKey, synced: SyncedFilter) -> str | None:
        return self.prover.poll(guarded, synced, None)

    @contextlib.contextmanager
    def _job(self) -> Iterator[Connection]:
        self.check_open()
        with self.connections.turn(), self.connections.open() as connection:
            yield connection
