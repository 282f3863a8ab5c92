"""Loads, builds and saves a guard's filters."""

import contextlib
import time
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection

from bloomguard._common.reports import Progress, logger
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.worker import Worker
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import Backend, Saving
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken, NotWorthIt
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.shared import while_in_use
from bloomguard.sql._proof.guarded_key import GuardedKey, describe

T = TypeVar("T")

_BACKLOG_WORTH_SAVING = 50_000
_ATTEMPTS = 20  # that DDL or another process's rebuild may spoil


class Interrupted(Exception):
    """The process is forking, the engine was disposed, or the guard is closing."""


def persistently(guarded: GuardedKey, work: Callable[[], T]) -> T:
    """For explicit calls: wait for locks and for other processes' rebuilds, and outlast DDL."""
    for _ in range(_ATTEMPTS):
        try:
            while True:
                with contextlib.suppress(Busy):
                    return work()
                time.sleep(0.2)
        except LogBroken as error:
            why = error
    raise BloomguardError(f"cannot read {guarded.spec.name}: time after time, {why}")


class FilterBuilder:
    def __init__(self, backend: Backend, policy: SizingPolicy) -> None:
        self.backend = backend
        self.policy = policy
        self.worker = while_in_use(backend.engine, "upkeep", lambda: Worker("bloomguard-upkeep"))
        self.interrupt = False

    @property
    def is_interrupted(self) -> bool:
        return self.interrupt or self.worker.is_pausing

    def is_needed(self, guarded: GuardedKey) -> bool:
        synced = guarded.synced
        if synced is None or not guarded.is_answering:
            return True
        long_log = synced.backlog > max(_BACKLOG_WORTH_SAVING, synced.keys // 10)
        worth_saving = long_log and self.backend.saves_in_background
        return worth_saving or synced.superseded or synced.is_due or guarded.is_spoiled(synced)

    def seconds_until_due(self, guarded: GuardedKey) -> float:
        if guarded.is_answering and (synced := guarded.synced) and synced.is_due:
            return 0.0  # whoever asked for it has weighed its cost
        return (guarded.rebuilds if guarded.is_answering else guarded.repairs).remaining()

    def tend(self, connect: Callable[[], Connection], guarded: GuardedKey) -> bool:
        """Mend the filter if it is not answering, or else renew it.

        A failure is noted on the key, not raised. False if the connection may have suffered.
        """
        synced, broken, started = guarded.synced, not guarded.is_answering, time.monotonic()
        try:
            if synced and synced.is_due:
                broken = True  # if this fails, there is nothing to fall back on
                self._rescan(connect(), guarded)
            elif synced and not broken:
                self._renew(connect(), guarded, synced)
            else:
                self._mend(connect(), guarded)
        except (Busy, LogBroken, CatchUpNeeded, Interrupted):
            pass
        except NotWorthIt as advice:
            guarded.stand_aside(advice)
        except Exception as error:
            why = str(error) if isinstance(error, BloomguardError) else describe(error)
            if not broken:
                logger.warning("%s could not be rebuilt: %s", guarded.spec.name, why)
            elif isinstance(error, InstallError):
                guarded.stop(why, error.with_traceback(None))
            else:
                retried = f"loading it failed with {why}; it will be retried"
                guarded.stop(retried, error.with_traceback(None))
            return isinstance(error, InstallError)
        finally:
            backoff = guarded.repairs if broken else guarded.rebuilds
            backoff.note_attempt(time.monotonic() - started)
        return True

    def load(self, connection: Connection, guarded: GuardedKey) -> SyncedFilter | None:
        """Adopt the saved filter, if it is whole and not too large."""
        synced = self.backend.load(connection, guarded.spec)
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
            spec, saving = guarded.spec, Saving.EMPTY_LOG
            return self.backend.build(connection, spec, self.policy, report, saving=saving)

        try:
            guarded.adopt(persistently(guarded, build), "it was rebuilt")
        except NotWorthIt as advice:
            guarded.stand_aside(advice)

    def save_at_close(self, guarded: GuardedKey) -> None:
        """Spare the next process a scan, where automatic rebuilds do not save their filter."""
        synced, connections = guarded.synced, self.backend.connections
        if not synced or self.backend.saves_in_background or not connections.work_in_any_thread:
            return

        def save() -> None:
            with connections.open() as connection:
                self.backend.catch_up(connection, synced)
                self.backend.save(connection, synced)

        if not synced.saved or synced.backlog > _BACKLOG_WORTH_SAVING:
            with contextlib.suppress(Exception):
                connections.run(save)

    def _catch_up(self, connection: Connection, guarded: GuardedKey, synced: SyncedFilter) -> bool:
        try:
            self.backend.catch_up(connection, synced)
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
        elif self.is_needed(guarded):
            self.backend.save(connection, synced)

    def _rescan(self, connection: Connection, guarded: GuardedKey) -> None:
        def report(done: int, total: int | None) -> None:
            if self.is_interrupted:
                raise Interrupted

        saving = Saving.KEEP_LOG if self.backend.saves_in_background else Saving.NOT_SAVED
        made = self.backend.build(connection, guarded.spec, self.policy, report, saving=saving)
        guarded.adopt(made, "it was rebuilt")
