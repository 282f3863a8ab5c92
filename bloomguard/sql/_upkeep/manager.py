"""Owns a guard's filters, and carries out the explicit calls on them."""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Mapping
from typing import TypeVar

from sqlalchemy import Connection, Engine, Table, event

from bloomguard._common.reports import FilterStats, Progress, State, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.verify import verify_report
from bloomguard._errors import BloomguardError, InstallError
from bloomguard._runtime import process
from bloomguard._runtime.waiting import tries
from bloomguard.sql._backends import database_class, triggers_for
from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.scanning import Scanning
from bloomguard.sql._backends.signals import Busy, LogBroken, NotInstalled, NotWorthIt
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._proof.prover import Prover
from bloomguard.sql._proof.scan_prover import ScanProver
from bloomguard.sql._sqlalchemy.greenlets import outside_the_loop
from bloomguard.sql._upkeep.builder import FilterBuilder, persistently
from bloomguard.sql._upkeep.scheduler import Scheduler
from bloomguard.sql._upkeep.verify import verify_filter

T = TypeVar("T")

_PATIENCE_OF_A_DROP = 1.0  # seconds: what it waits for may be waiting for its locks


class FilterManager:
    """Its methods block. Those that use the database must be called through `connections.run`."""

    def __init__(
        self,
        engine: Engine,
        keys: list[GuardedKey],
        policy: SizingPolicy,
        *,
        max_staleness: float,
        background: bool,
        triggers: bool = True,
    ) -> None:
        self.engine = engine
        dialect = engine.dialect
        make_database = database_class(dialect.name, dialect.driver)
        found = triggers_for(dialect.name) if triggers else None
        self.database = database = make_database(engine)
        self.connections = database.connections
        self._installer = found and found.installer
        self.guarded_keys = {guarded.spec: guarded for guarded in keys}
        source = found.log_class(database) if found else Scanning(database, max_staleness)
        self.builder = FilterBuilder(source, policy)
        self.scheduler = Scheduler(self.builder, background=background)
        on_change = self.scheduler.request
        self.prover: Prover | ScanProver
        if log := self.builder.log:
            self.prover = Prover(
                log,
                keys,
                max_staleness=max_staleness,
                background=background,
                on_change=on_change,
            )
        else:
            self.prover = ScanProver(
                database, keys, max_staleness=max_staleness, on_change=on_change
            )
        self.enabled = True
        self.closed = False
        process.listeners.add(self)
        _managers.add(weakref.ref(self, _managers.discard))

    def install(self, keys: Mapping[KeySpec, InstallOptions]) -> None:
        policy = self.builder.policy

        def install(connection: Connection) -> None:
            try:
                if self._installer:
                    self._installer.install(connection, keys)
                else:
                    for spec in keys:
                        self.database.inspect(connection, spec)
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

        self._as_job(install)

    def uninstall(self) -> None:
        """Without triggers of its own, it leaves another guard's on the same key."""

        def uninstall(connection: Connection) -> None:
            if self._installer:
                self._installer.uninstall(connection, list(self.guarded_keys))
            for guarded in self.guarded_keys.values():
                guarded.synced, guarded.trouble = None, "it was uninstalled: call guard.install()"

        self._as_job(uninstall)

    def rebuild(self, progress: Progress | None, *, vacuum: bool = False) -> None:
        def rebuild(connection: Connection) -> None:
            for guarded in self.guarded_keys.values():
                self.builder.rebuild(connection, guarded, progress)

        if vacuum and (log := self.builder.log):
            specs = list(self.guarded_keys)
            self._as_job(lambda on: log.compact(on, specs, lambda: rebuild(on)))
        else:
            self._as_job(rebuild)

    def verify(self, progress: Progress | None) -> VerifyReport:
        def verify(connection: Connection) -> VerifyReport:
            comparisons = {
                spec.name: verify_filter(self.builder, connection, guarded, progress)
                for spec, guarded in self.guarded_keys.items()
            }
            return verify_report(comparisons)

        return self._as_job(verify)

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

    def polled(self, guarded: GuardedKey, callers: Connection | None = None) -> SyncedFilter | None:
        """The filter, if one poll shows that it holds every key committed before this call."""
        process.notice_fork()
        synced = guarded.synced
        if synced and not synced.behind and self.prover.poll(guarded, synced, callers) is None:
            return synced
        return None

    def proven(
        self, guarded: GuardedKey, *, patience: float = 0.0, in_caller: bool = False
    ) -> SyncedFilter | None:
        """Like `polled`, but it has the filter mended, and waits for that."""
        if synced := self.polled(guarded):
            return synced
        for _ in tries(0 if self.connections.are_borrowed else patience, 0.01, switch=True):
            guarded.misses_that_repay_a_scan = 0
            if in_caller or not self.scheduler.request(guarded):
                self.scheduler.tend_now(guarded)
            if (synced := self.polled(guarded)) or guarded.error:
                break
        return synced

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
            self.prover.close()

    def note_drop(self, table: Table, on: Connection) -> None:
        """Our connections could keep its guards from being removed, or then its database."""
        dropped = [
            guarded
            for spec, guarded in self.guarded_keys.items()
            if spec.table == table.name
            and _address(self.engine, spec.schema)
            == _address(on.engine, on.schema_for_object(table))
        ]
        if dropped:
            self.database.watch.let_go(self.engine, _PATIENCE_OF_A_DROP)
            for guarded in dropped:
                guarded.synced = None

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """The scheduler and the polls see to forks."""

    def after_fork_in_child(self) -> None:
        pass

    def at_exit(self) -> None:
        if (
            log := self.builder.log
        ) and not log.saves_in_background:  # otherwise there is nothing to save
            self.close()

    def _as_job(self, work: Callable[[Connection], T]) -> T:
        def connect_and_work() -> T:
            with self.connections.open() as connection:
                return work(connection)

        self.check_open()
        return self.connections.in_turn(connect_and_work)


_managers: set[weakref.ref[FilterManager]] = set()  # a WeakSet cannot be read while it changes


def _address(engine: Engine, schema: str | None) -> object:
    """By names, since a migration has an engine of its own. Polls make up for a mistake."""
    is_usual = schema == engine.dialect.default_schema_name
    return os.path.basename(engine.url.database or ""), None if is_usual else schema


@event.listens_for(Table, "before_drop")
def _before_drop(table: Table, bind: object, **details: object) -> None:
    for held in list(_managers):
        if (manager := held()) and isinstance(bind, Connection):  # not a script's
            manager.note_drop(table, bind)
