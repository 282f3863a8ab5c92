"""Owns a guard's filters, and carries out the explicit calls on them."""

import contextlib
import functools
import itertools
import time
from collections.abc import Iterator

from sqlalchemy import Connection, Engine

from bloomguard._common import process
from bloomguard._common.reports import FilterStats, Progress, State, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.verify import verify_report
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends import backend_class
from bloomguard.sql._backends.base import BackendOptions, InstallOptions
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.signals import Busy, LogBroken, NotInstalled, NotWorthIt
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._proof.prover import Prover
from bloomguard.sql._proof.scan_prover import ScanProver
from bloomguard.sql._sqlalchemy.greenlets import outside_the_loop
from bloomguard.sql._upkeep.builder import FilterBuilder, persistently
from bloomguard.sql._upkeep.scheduler import Scheduler
from bloomguard.sql._upkeep.verify import verify_filter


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
        triggers: bool = True,
    ) -> None:
        self.engine = engine
        make_backend = backend_class(engine.dialect.name, engine.dialect.driver, triggers=triggers)
        self.backend = make_backend(engine, BackendOptions(background, max_staleness))
        self.connections = self.backend.connections
        self.watch = EngineWatch.of(engine)
        self.guarded_keys = {spec: GuardedKey(spec) for spec in specs}
        self.builder = FilterBuilder(self.backend, policy)
        self.scheduler = Scheduler(self.builder, background=background)
        make_prover = (
            functools.partial(Prover, quiet_window=quiet_window) if triggers else ScanProver
        )
        self.prover: Prover | ScanProver = make_prover(
            self.backend,
            self.guarded_keys.values(),
            max_staleness=max_staleness,
            on_change=self.scheduler.request,
        )
        self.enabled = True
        self.closed = False
        process.listeners.add(self)

    def install(self, options: InstallOptions) -> None:
        policy = self.builder.policy
        with self._job() as connection:
            try:
                self.backend.install(connection, list(self.guarded_keys), options)
            except InstallError as error:
                for spec, guarded in self.guarded_keys.items():
                    if spec.is_refused_by(error) and not guarded.synced:
                        guarded.trouble, guarded.error = str(error), InstallError(str(error))
                raise
            for guarded in self.guarded_keys.values():
                load = functools.partial(self.builder.load, connection, guarded)
                synced = persistently(guarded, load)
                if (
                    synced is None
                    or guarded.is_spoiled(synced)
                    or (synced.bloom.error_rate != policy.error_rate and not policy.memory_limit)
                ):
                    self.builder.rebuild(connection, guarded, None)

    def uninstall(self) -> None:
        with self._job() as connection:
            self.backend.uninstall(connection, list(self.guarded_keys))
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
        return verify_report(comparisons)

    def check_ready(self, *, forever: bool) -> bool | None:
        """One step of waiting, which None continues. Raises InstallError for a faulty guard."""
        self.check_open()
        keys = self.guarded_keys.values()
        waiting = [guarded for guarded in keys if self.proven(guarded, in_caller=forever) is None]
        for guarded in waiting:
            if isinstance(guarded.error, InstallError if forever else NotInstalled):
                with contextlib.suppress(Busy, LogBroken), self.connections.open() as connection:
                    self.builder.load(connection, guarded)  # raises, unless it was installed since
        if any(isinstance(guarded.error, NotWorthIt) for guarded in waiting):
            return False
        return not waiting or None

    def polled(self, guarded: GuardedKey) -> SyncedFilter | None:
        """The filter, if one poll shows that it holds every key committed before this call."""
        process.notice_fork()
        synced = guarded.synced
        if synced and not synced.behind and self.prover.poll(guarded, synced) is None:
            return synced
        return None

    def proven(
        self, guarded: GuardedKey, *, patience: float = 0.0, in_caller: bool = False
    ) -> SyncedFilter | None:
        """Like `polled`, but it has the filter mended, and waits for that."""
        deadline = time.monotonic() + patience
        for attempt in itertools.count():
            if synced := self.polled(guarded):
                return synced
            can_wait = self.connections.work_in_any_thread and time.monotonic() < deadline
            if attempt and (guarded.error or not can_wait):
                break
            guarded.misses_that_repay_a_scan = 0
            if in_caller or not self.scheduler.request(guarded):
                self.scheduler.tend_now(guarded)
            if attempt:
                time.sleep(0.01)
        return None

    def stats(self) -> dict[str, FilterStats]:
        """A program may be watching this until it says "ready", so that must come about."""
        process.notice_fork()
        override: State | None = "closed" if self.closed else None if self.enabled else "off"
        stats = {spec.name: guarded.stats(override) for spec, guarded in self.guarded_keys.items()}
        for guarded in self.guarded_keys.values():
            if not (override or guarded.is_answering):
                guarded.misses_that_repay_a_scan = 0
                self.scheduler.request(guarded)
        return stats

    def check_open(self) -> None:
        process.notice_fork()
        if self.closed:
            raise BloomguardError("the guard is closed: make a new one")

    def close(self, *, save: bool = True) -> None:
        def stop_and_save() -> None:
            self.scheduler.stop()
            for guarded in self.guarded_keys.values():
                if save:
                    self.builder.save_at_close(guarded)
                guarded.synced = None

        process.notice_fork()
        if not self.closed:
            self.closed = True
            outside_the_loop(stop_and_save)
            self.backend.polls.release(self.backend)

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """The scheduler and the polls see to forks."""

    def after_fork_in_child(self) -> None:
        pass

    def at_exit(self) -> None:
        if not self.backend.saves_in_background:  # otherwise there is nothing to save
            self.close()

    @contextlib.contextmanager
    def _job(self) -> Iterator[Connection]:
        self.check_open()
        with self.connections.turn(), self.connections.open() as connection:
            yield connection
