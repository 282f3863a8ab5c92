"""Keeps a guard's filters loaded, current and within their error rate."""

import contextlib
import time

from sqlalchemy import Connection

from bloomguard._common.reports import Progress, logger
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.signals import Busy, LogBroken, LogTooLong
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._proof.guarded_key import GuardedKey, describe

_BACKLOG_WORTH_STORING = 50_000
_REBUILD_PATIENCE = 20  # attempts that DDL or another process's rebuild may spoil


class Interrupted(Exception):
    """The process is forking, the engine was disposed, or the guard is closing."""


class FilterBuilder:
    def __init__(self, backend: Backend, policy: SizingPolicy) -> None:
        self.backend = backend
        self.policy = policy
        self.interrupt = False

    def is_needed(self, guarded: GuardedKey) -> bool:
        synced = guarded.synced
        if synced is None or not guarded.is_answering:
            return True
        long_log = synced.backlog > max(_BACKLOG_WORTH_STORING, synced.keys // 10)
        return guarded.is_spoiled(synced) or (long_log and self.backend.saves_in_background)

    def tend(self, guarded: GuardedKey, *, improve: bool) -> None:
        """Mend the filter if it is not answering, or with `improve`, renew it if it is worn.

        A failure is noted on the key, not raised.
        """
        synced, broken = guarded.synced, not guarded.is_answering
        if not (self.is_needed(guarded) and (broken or improve)):
            return
        backoff = guarded.repairs if broken else guarded.rebuilds
        if backoff.remaining():
            return
        started = time.monotonic()
        try:
            with self.backend.connections.open() as connection:
                if synced and not broken:
                    self._renew(connection, guarded, synced)
                else:
                    self._mend(connection, guarded)
        except (Busy, LogBroken, LogTooLong, Interrupted):
            pass
        except Exception as error:
            why = str(error) if isinstance(error, BloomguardError) else describe(error)
            if not broken:
                logger.warning("%s could not be rebuilt: %s", guarded.spec.name, why)
            elif isinstance(error, InstallError):
                guarded.stop(why, error)
            else:
                guarded.stop(f"loading it failed with {why}; it will be retried", error)
        backoff.note_attempt(time.monotonic() - started)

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
        """An explicit rebuild: it saves the filter, and waits for its turn among processes."""

        def report(done: int, total: int | None) -> None:
            if progress:
                progress(guarded.spec.name, done, total)

        for _ in range(_REBUILD_PATIENCE):
            try:
                while True:
                    with contextlib.suppress(Busy):
                        made = self.backend.build(
                            connection, guarded.spec, self.policy, report, save=True
                        )
                        return guarded.adopt(made, "it was rebuilt")
                    time.sleep(0.2)
            except LogBroken as broken_log:
                why = broken_log
        raise BloomguardError(f"cannot rebuild {guarded.spec.name}: time after time, {why}")

    def save(self, guarded: GuardedKey) -> None:
        """Spare the next process a scan, where automatic rebuilds do not store their filter."""
        synced = guarded.synced
        if (
            synced
            and not self.backend.saves_in_background
            and self.backend.connections.work_in_any_thread
        ):
            with contextlib.suppress(Exception), self.backend.connections.open() as connection:
                self.backend.catch_up(connection, synced)
                if not synced.saved or synced.backlog > _BACKLOG_WORTH_STORING:
                    self.backend.save(connection, synced)

    def _mend(self, connection: Connection, guarded: GuardedKey) -> None:
        if synced := guarded.synced:
            try:
                self.backend.catch_up(connection, synced)
            except LogBroken as broken_log:
                guarded.lose(synced, f"{broken_log}; a new filter is on its way")
            else:
                synced.behind = False
                return guarded.resume("the database can be reached again")
        if guarded.must_rescan or not self.load(connection, guarded):
            self._rescan(connection, guarded)

    def _renew(self, connection: Connection, guarded: GuardedKey, synced: SyncedFilter) -> None:
        if guarded.is_spoiled(synced):
            self.backend.catch_up(
                connection, synced
            )  # LogBroken, if another process has just done this
            self._rescan(connection, guarded)
        else:
            self.backend.save(connection, synced)

    def _rescan(self, connection: Connection, guarded: GuardedKey) -> None:
        def report(done: int, total: int | None) -> None:
            if self.interrupt:
                raise Interrupted

        save = self.backend.saves_in_background
        made = self.backend.build(connection, guarded.spec, self.policy, report, save=save)
        guarded.adopt(made, "it was rebuilt")
