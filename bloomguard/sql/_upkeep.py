"""Keeps a guard's filters loaded, current and within their error rate."""

import contextlib
import threading
import time
from collections.abc import Iterator

from sqlalchemy import Connection

from bloomguard._common.reports import Progress, logger
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._feeds.base import Behind, Busy, Feed, Lost, Replica
from bloomguard.sql._slot import Slot, describe

_BACKLOG_WORTH_STORING = 50_000
_REBUILD_PATIENCE = 20  # attempts that DDL or another process's rebuild may spoil


class Interrupted(Exception):
    """The process is forking, the engine was disposed, or the guard is closing."""


class Upkeep:
    def __init__(self, feed: Feed, policy: SizingPolicy) -> None:
        self.feed = feed
        self.policy = policy
        self.start_afresh()

    def start_afresh(self) -> None:
        """Also after a fork, which leaves locks held."""
        self.interrupt = False
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def turn(self, *, wait: float = -1) -> Iterator[bool]:
        """One job at a time. That only saves work, so tasks that share a thread go without."""
        if self.feed.connections.borrowed:
            yield True
            return
        lock = self._lock
        held = lock.acquire(timeout=wait)
        try:
            yield held
        finally:
            if held:
                lock.release()

    def is_needed(self, slot: Slot) -> bool:
        replica = slot.replica
        if replica is None or not slot.is_answering:
            return True
        long_log = replica.backlog > max(_BACKLOG_WORTH_STORING, replica.keys // 10)
        return slot.is_spoiled(replica) or (long_log and self.feed.writes_in_background)

    def tend(self, slot: Slot, *, improve: bool) -> None:
        """Mend the filter if it is not answering, or with `improve`, renew it if it is worn.

        A failure is noted on the slot, not raised.
        """
        replica, broken = slot.replica, not slot.is_answering
        if not (self.is_needed(slot) and (broken or improve)):
            return
        backoff = slot.repairs if broken else slot.rebuilds
        if backoff.remaining():
            return
        started = time.monotonic()
        try:
            with self.feed.connections.open() as connection:
                if replica and not broken:
                    self._renew(connection, slot, replica)
                else:
                    self._mend(connection, slot)
        except (Busy, Lost, Behind, Interrupted):
            pass
        except Exception as error:
            why = str(error) if isinstance(error, BloomguardError) else describe(error)
            if not broken:
                logger.warning("%s could not be rebuilt: %s", slot.target.name, why)
            elif isinstance(error, InstallError):
                slot.stop(why, error)
            else:
                slot.stop(f"loading it failed with {why}; it will be retried", error)
        backoff.note_attempt(time.monotonic() - started)

    def load(self, connection: Connection, slot: Slot) -> Replica | None:
        """Adopt the stored snapshot, if it is whole and not too large."""
        replica = self.feed.load(connection, slot.target)
        limit = self.policy.memory_limit
        if replica is None or (limit and replica.bloom.nbytes > limit):
            return None
        slot.adopt(replica, "the stored snapshot was loaded")
        return replica

    def rebuild(self, connection: Connection, slot: Slot, progress: Progress | None) -> None:
        """An explicit rebuild: it stores the snapshot, and waits for its turn among processes."""

        def report(done: int, total: int | None) -> None:
            if progress:
                progress(slot.target.name, done, total)

        for _ in range(_REBUILD_PATIENCE):
            try:
                while True:
                    with contextlib.suppress(Busy):
                        made = self.feed.build(
                            connection, slot.target, self.policy, report, store=True
                        )
                        return slot.adopt(made, "it was rebuilt")
                    time.sleep(0.2)
            except Lost as lost:
                why = lost
        raise BloomguardError(f"cannot rebuild {slot.target.name}: time after time, {why}")

    def save(self, slot: Slot) -> None:
        """Spare the next process a scan, where automatic rebuilds do not store their filter."""
        replica = slot.replica
        if replica and not self.feed.writes_in_background and not self.feed.connections.borrowed:
            with contextlib.suppress(Exception), self.feed.connections.open() as connection:
                self.feed.catch_up(connection, replica)
                if not replica.stored or replica.backlog > _BACKLOG_WORTH_STORING:
                    self.feed.checkpoint(connection, replica)

    def _mend(self, connection: Connection, slot: Slot) -> None:
        if replica := slot.replica:
            try:
                self.feed.catch_up(connection, replica)
            except Lost as lost:
                slot.lose(replica, f"{lost}; a new filter is on its way")
            else:
                replica.behind = False
                return slot.resume("the database can be reached again")
        if slot.must_rescan or not self.load(connection, slot):
            self._rescan(connection, slot)

    def _renew(self, connection: Connection, slot: Slot, replica: Replica) -> None:
        if slot.is_spoiled(replica):
            self.feed.catch_up(connection, replica)  # Lost, if another process has just done this
            self._rescan(connection, slot)
        else:
            self.feed.checkpoint(connection, replica)

    def _rescan(self, connection: Connection, slot: Slot) -> None:
        def report(done: int, total: int | None) -> None:
            if self.interrupt:
                raise Interrupted

        store = self.feed.writes_in_background
        made = self.feed.build(connection, slot.target, self.policy, report, store=store)
        slot.adopt(made, "it was rebuilt")
