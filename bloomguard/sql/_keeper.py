"""Owns a guard's filters, and decides when each is polled, mended, rebuilt or saved."""

import asyncio
import contextlib
import functools
import itertools
import time
from collections.abc import Iterator

from sqlalchemy import Connection, Engine

from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql import _private
from bloomguard.sql._background import PATIENCE, BackgroundThread, followers
from bloomguard.sql._connections import Connections
from bloomguard.sql._feeds import feed_class
from bloomguard.sql._feeds.base import NotInstalled, Replica
from bloomguard.sql._proof import Prover
from bloomguard.sql._slot import Slot
from bloomguard.sql._target import Target
from bloomguard.sql._upkeep import Upkeep
from bloomguard.sql._verify import verify_filter
from bloomguard.sql._watch import EngineWatch

_TICK = 1.0  # seconds between the background thread's own polls


class Keeper:
    """Its methods block. Those that use the database must be called through `connections.run`."""

    def __init__(
        self,
        engine: Engine,
        targets: list[Target],
        policy: SizingPolicy,
        *,
        quiet_window: float,
        max_staleness: float,
        background: bool,
    ) -> None:
        make_feed = feed_class(engine.dialect.name, engine.dialect.driver)
        self.engine = engine
        self.connections = Connections(engine)
        self.feed = make_feed(engine, self.connections)
        self.watch = EngineWatch.of(engine)
        self.slots = {target: Slot(target) for target in targets}
        self.upkeep = Upkeep(self.feed, policy)
        self.prover = Prover(
            self.feed,
            self.watch,
            quiet_window=quiet_window,
            max_staleness=max_staleness,
            threaded=engine.dialect.is_async or (background and self.feed.polls_block),
            call_for_repair=self.call_for_repair,
        )
        self.enabled = True
        self.closed = False
        self.resting = False  # no lookup since the engine was disposed or the guard uninstalled
        self._quiet_window = quiet_window
        self._background = background
        self._thread = BackgroundThread(self._background_step)
        self.watch.on_dispose[self] = Keeper._after_dispose
        followers.add(self)

    def install(self, allow_publication: bool) -> None:
        policy = self.upkeep.policy
        with self._job() as connection:
            self.feed.install(connection, list(self.slots), self._quiet_window, allow_publication)
            for slot in self.slots.values():
                replica = self.upkeep.load(connection, slot)
                if (
                    replica is None
                    or slot.is_spoiled(replica)
                    or (replica.bloom.error_rate != policy.error_rate and not policy.memory_limit)
                ):
                    self.upkeep.rebuild(connection, slot, None)
        self.resting = False
        self.start()

    def uninstall(self) -> None:
        with self._job() as connection:
            self.feed.uninstall(connection, list(self.slots))
            self.resting = True
            for slot in self.slots.values():
                slot.replica, slot.trouble = None, "it was uninstalled: call guard.install()"

    def rebuild(self, progress: Progress | None, *, vacuum: bool = False) -> None:
        # SQLite's VACUUM voids snapshots; PostgreSQL's reclaims the log that a rebuild empties.
        vacuum_first = not self.feed.writes_in_background
        with self._job() as connection:
            if vacuum and vacuum_first:
                self.feed.vacuum(connection, list(self.slots))
            for slot in self.slots.values():
                self.upkeep.rebuild(connection, slot, progress)
            if vacuum and not vacuum_first:
                self.feed.vacuum(connection, list(self.slots))

    def verify(self, progress: Progress | None) -> VerifyReport:
        checked, missing, unused = {}, {}, []
        with self._job() as connection:
            for slot in self.slots.values():
                if counts := verify_filter(self.upkeep, connection, slot, progress):
                    checked[slot.target.name], missing[slot.target.name] = counts
                else:
                    unused.append(slot.target.name)
        self.call_for_repair()
        return VerifyReport(checked=checked, missing=missing, unused=tuple(unused))

    def check_ready(self, *, forever: bool) -> bool:
        """One step of waiting. Raises InstallError where waiting cannot help."""
        self.check_open()
        waiting = [slot for slot in self.slots.values() if self.proven(slot) is None]
        for slot in waiting:
            if isinstance(slot.error, InstallError if forever else NotInstalled):
                with self.connections.open() as connection:
                    self.upkeep.load(connection, slot)  # raises, unless it was installed since
        return not waiting

    def proven(self, slot: Slot, *, patience: float = 0.0) -> Replica | None:
        """For explicit calls: a replica that holds every key committed before this call."""
        self.resting = False
        self.start()
        deadline = time.monotonic() + patience
        for attempt in itertools.count():
            replica = slot.replica
            if replica and not replica.behind and self._poll(slot, replica) is None:
                return replica
            if attempt and (slot.error or self.connections.borrowed or time.monotonic() > deadline):
                break
            if not self._thread.is_running:
                self._tend(slot)
            if attempt:
                time.sleep(0.01)
        return None

    def stats(self) -> dict[str, FilterStats]:
        return {
            target.name: slot.stats("closed" if self.closed else None if self.enabled else "off")
            for target, slot in self.slots.items()
        }

    def check_open(self) -> None:
        if self.closed:
            raise BloomguardError("the guard is closed: make a new one")

    def start(self) -> None:
        """Start the background thread, if this guard has one and this process does not yet."""
        wanted = self._background and not self.connections.borrowed and not self.closed
        if wanted and self.connections.can_open:
            self._thread.start()

    def call_for_repair(self) -> None:
        self.start()
        self._thread.wake()

    def repair_borrowed(self, slot: Slot) -> None:
        """No other thread can use a borrowed connection, so its lookups do the upkeep."""
        if self._background and self.upkeep.is_needed(slot):
            self._tend(slot)

    def close(self, *, save: bool = True) -> None:
        if self.closed:
            return
        self.closed = self.upkeep.interrupt = True
        self._thread.stop()
        with self.prover.lock:
            self.prover.hang_up()
        for slot in self.slots.values():
            if save:
                self.upkeep.save(slot)
            slot.replica = None

    def before_fork(self, undo_in_parent: contextlib.ExitStack) -> None:
        """A child must inherit no held lock, and no open SQLite connection."""
        if self._pause(undo_in_parent) and not self.feed.polls_block:
            self.prover.hang_up()

    def after_fork_in_child(self) -> None:
        self.connections.abandon()
        self.upkeep.start_afresh()
        self.prover.start_afresh()
        self._thread = BackgroundThread(self._background_step)

    def at_exit(self) -> None:
        if not self.feed.writes_in_background:  # otherwise there is nothing to save
            self.close()

    def _after_dispose(self) -> None:
        """The application has no connection now, so have none either: it may replace the file."""
        if _private.is_in_greenlet():
            return _private.wait_in_greenlet(asyncio.to_thread(self._after_dispose))
        with contextlib.ExitStack() as undo:
            if self._pause(undo):
                self.resting = True
                self.prover.hang_up()

    def _pause(self, undo: contextlib.ExitStack) -> bool:
        """Stop polls and background work until `undo` is closed. False if they do not stop."""
        self.upkeep.interrupt = True
        undo.callback(lambda: setattr(self.upkeep, "interrupt", self.closed))
        for lock in (self._thread.stepping, self.prover.lock):
            if not lock.acquire(timeout=PATIENCE):
                return False
            undo.callback(lock.release)
        return True

    def _background_step(self) -> float:
        due = _TICK
        for slot in self.slots.values():
            if self.upkeep.interrupt or self.resting:
                break
            if (replica := slot.replica) and not replica.behind:
                self._poll(slot, replica)
            if self.upkeep.is_needed(slot):
                self.connections.run(functools.partial(self._tend, slot))
            if not slot.is_answering:
                due = min(due, max(slot.repairs.remaining(), 0.02))
        return due

    def _tend(self, slot: Slot) -> None:
        with self.upkeep.turn(wait=0) as ours:
            if ours:
                self.upkeep.tend(slot, improve=self._background)

    def _poll(self, slot: Slot, replica: Replica) -> str | None:
        if not self.connections.borrowed:
            return self.prover.poll(slot, replica, None)
        with self.connections.open() as connection:
            return self.prover.poll(slot, replica, connection)

    @contextlib.contextmanager
    def _job(self) -> Iterator[Connection]:
        self.check_open()
        with self.upkeep.turn(), self.connections.open() as connection:
            yield connection
