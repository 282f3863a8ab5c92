"""Loads, builds and saves a guard's filters."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection

from bloomguard._common.reports import Progress
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard._runtime import clock
from bloomguard._runtime.logs import logger
from bloomguard._runtime.waiting import sleep
from bloomguard._runtime.worker import Worker
from bloomguard.sql._backends.base import Log, Report, Saving, Source
from bloomguard.sql._backends.signals import Busy, LogBroken, NotWorthIt
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.failures import DatabaseAttempt, Signal, describe
from bloomguard.sql._engine.shared import while_in_use
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._upkeep.sampling import hidden_rows

T = TypeVar("T")

_BACKLOG_WORTH_SAVING = 50_000
_ROWS_IN_A_SAMPLE = 200
_ATTEMPTS = 20  # that DDL or another process's rebuild may spoil


class Interrupted(Signal):
    """The process is forking, the engine was disposed, or the guard is closing."""


def persistently(guarded: GuardedKey, work: Callable[[], T]) -> T:
    """For explicit calls: wait for locks and for other processes' rebuilds, and outlast DDL."""
    for _ in range(_ATTEMPTS):
        try:
            while True:
                with contextlib.suppress(Busy):
                    return work()
                sleep(0.2, switch=True)
        except LogBroken as error:
            why = error
    raise BloomguardError(f"cannot read {guarded.spec.name}: time after time, {why}")


class FilterBuilder:
    def __init__(self, source: Source, policy: SizingPolicy) -> None:
        self.source, self.policy = source, policy
        self.connections = source.database.connections
        self.log = source if isinstance(source, Log) else None
        engine = source.database.engine
        self.worker = while_in_use(engine, "upkeep", lambda: Worker("bloomguard-upkeep"))
        self.interrupt = False

    @property
    def is_interrupted(self) -> bool:
        return self.interrupt or self.worker.is_pausing

    def is_needed(self, guarded: GuardedKey) -> bool:
        synced = guarded.synced
        if synced is None or not guarded.is_answering:
            return True
        long_log = synced.backlog > max(_BACKLOG_WORTH_SAVING, synced.keys // 10)
        worth_saving = long_log and self.log is not None and self.log.saves_in_background
        return worth_saving or synced.superseded or synced.is_due or guarded.is_spoiled(synced)

    def seconds_until_due(self, guarded: GuardedKey) -> float:
        if guarded.is_answering and (synced := guarded.synced) and synced.is_due:
            return 0.0  # whoever asked for it has weighed its cost
        return (guarded.rebuilds if guarded.is_answering else guarded.repairs).remaining()

    def tend(self, connect: Callable[[], Connection], guarded: GuardedKey) -> bool:
        """Mend the filter if it is not answering, or else renew it.

        A failure is noted on the key, not raised. False if the connection may have suffered.
        """
        synced, started = guarded.synced, clock.now()
        # If a scan that is due fails, there is nothing to fall back on.
        is_broken = not guarded.is_answering or bool(synced and synced.is_due)
        attempt = DatabaseAttempt(self.connections.engine.dialect)
        with contextlib.suppress(Signal), attempt:
            if synced and synced.is_due:
                self._rescan(connect(), guarded)
            elif synced and not is_broken:
                self._renew(connect(), guarded, synced)
            else:
                self._mend(connect(), guarded)
        (guarded.repairs if is_broken else guarded.rebuilds).note_attempt(clock.now() - started)
        if (error := attempt.error) is None:
            return True
        why = str(error) if isinstance(error, BloomguardError) else describe(error)
        if isinstance(error, NotWorthIt):
            guarded.stand_aside(error)
        elif not is_broken:
            logger.warning("%s could not be rebuilt: %s", guarded.spec.name, why)
        elif isinstance(error, InstallError):
            guarded.stop(why, error)
        else:
            guarded.stop(f"loading it failed with {why}; it will be retried", error)
        return isinstance(error, InstallError | NotWorthIt)

    def load(self, connection: Connection, guarded: GuardedKey) -> SyncedFilter | None:
        """Adopt the saved filter, if it is whole and not too large."""
        synced = self.source.load(connection, guarded.spec)
        limit = self.policy.memory_limit
        if synced is None or (limit and synced.bloom.nbytes > limit):
            return None
        guarded.adopt(synced, "the saved filter was loaded")
        return synced

    def rebuild(
        self, connection: Connection, guarded: GuardedKey, progress: Progress | None
    ) -> None:
        """An explicit rebuild, which is always saved."""

        def report(done: int, total: int | None) -> None:
            if progress and total is not None:
                progress(guarded.spec.name, done, total)

        def build() -> SyncedFilter:
            return self._build(connection, guarded, report, Saving.EMPTY_LOG)

        try:
            guarded.adopt(persistently(guarded, build), "it was rebuilt")
        except NotWorthIt as advice:
            guarded.stand_aside(advice)

    def save_at_close(self, guarded: GuardedKey) -> None:
        """Spare the next process a scan, where automatic rebuilds do not save their filter."""
        synced, connections, log = guarded.synced, self.connections, self.log
        if not (synced and log) or log.saves_in_background or connections.are_borrowed:
            return

        def save() -> None:
            with connections.open() as connection:
                log.catch_up(connection, synced)
                log.save(connection, synced)

        if not synced.saved or synced.backlog > _BACKLOG_WORTH_SAVING:
            # An event loop needs a thread, which cannot be had while Python exits.
            with (
                contextlib.suppress(Signal, RuntimeError),
                DatabaseAttempt(connections.engine.dialect),
            ):
                connections.run(save)

    def _catch_up(self, connection: Connection, guarded: GuardedKey, synced: SyncedFilter) -> bool:
        try:
            self.source.catch_up(connection, synced)
        except LogBroken as why:
            guarded.lose(synced, f"{why}; a new filter is on its way")
            return False
        return True

    def _mend(self, connection: Connection, guarded: GuardedKey) -> None:
        if (synced := guarded.synced) and self._catch_up(connection, guarded, synced):
            synced.behind = False
            guarded.resume("the database can be reached again")
            return
        if not guarded.must_rescan and self.load(connection, guarded):
            return
        if guarded.misses >= guarded.misses_that_repay_a_scan:
            self._rescan(connection, guarded)

    def _renew(self, connection: Connection, guarded: GuardedKey, synced: SyncedFilter) -> None:
        if not self._catch_up(connection, guarded, synced):
            self._mend(connection, guarded)
        elif synced.superseded:
            if not self.load(connection, guarded):
                synced.superseded = False
        elif guarded.is_spoiled(synced):
            self._rescan(connection, guarded)
        elif self.log and self.is_needed(guarded):
            self.log.save(connection, synced)

    def _rescan(self, connection: Connection, guarded: GuardedKey) -> None:
        def report(done: int, total: int | None) -> None:
            if self.is_interrupted:
                raise Interrupted

        saving = Saving.KEEP_LOG if self.log and self.log.saves_in_background else Saving.NOT_SAVED
        guarded.adopt(self._build(connection, guarded, report, saving), "it was rebuilt")

    def _build(
        self, connection: Connection, guarded: GuardedKey, report: Report, saving: Saving
    ) -> SyncedFilter:
        synced = self.source.build(connection, guarded.spec, self.policy, report, saving=saving)
        if guarded.parts and not guarded.has_passed_a_sample:
            if hidden_rows(self.source, connection, synced, guarded.parts, _ROWS_IN_A_SAMPLE):
                raise guarded.spec.refused(
                    "a lookup would call a stored row absent, so its type is not one that "
                    "bloomguard handles exactly. Please report that"
                )
            guarded.has_passed_a_sample = True
        return synced
