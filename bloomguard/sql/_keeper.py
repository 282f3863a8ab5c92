"""Owns a guard's filters: their background thread, their explicit operations, fork and exit."""

import atexit
import contextlib
import functools
import itertools
import os
import threading
import time
import weakref
from collections.abc import Iterator

from sqlalchemy import Connection, Engine

from bloomguard._errors import BloomguardError, InstallError
from bloomguard._policy import Policy
from bloomguard._reports import FilterStats, Progress, VerifyReport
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
_PATIENCE = 5.0  # for the background thread to finish its step


class Keeper:
    """Its methods block. Those that use the database must be called through `connections.run`."""

    _thread: threading.Thread | None
    _wake: threading.Event

    def __init__(
        self,
        engine: Engine,
        targets: list[Target],
        policy: Policy,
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
        self.resting = False  # there has been no lookup since the engine was disposed
        self._quiet_window = quiet_window
        self._background = background
        self._start_afresh()
        self.watch.on_dispose[self] = Keeper._rest
        _keepers.add(self)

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
        self.start()

    def uninstall(self) -> None:
        with self._job() as connection:
            self.feed.uninstall(connection, list(self.slots))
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
            if self._thread is None:
                self.tend_here(slot)
            if attempt:
                time.sleep(0.01)
        return None

    def tend_here(self, slot: Slot) -> None:
        with self.upkeep.turn(wait=0) as ours:
            if ours:
                self.upkeep.tend(slot, improve=self._background)

    def stats(self) -> dict[str, FilterStats]:
        return {
            target.name: slot.stats("closed" if self.closed else None if self.enabled else "off")
            for target, slot in self.slots.items()
        }

    def start(self) -> None:
        """Start the background thread, if this guard has one and this process does not yet."""
        wanted = self._background and not self.connections.borrowed and not self.closed
        if self._thread is None and wanted and self.connections.can_open:
            self._thread = threading.Thread(
                target=_work_in_background,
                args=[weakref.ref(self), self._wake],
                name="bloomguard-upkeep",
                daemon=True,
            )
            with contextlib.suppress(RuntimeError):  # a race to start it, or the process is exiting
                self._thread.start()

    def call_for_repair(self) -> None:
        self.start()
        self._wake.set()

    def repair_borrowed(self, slot: Slot) -> None:
        """No other thread can use a borrowed connection, so its lookups do the upkeep."""
        if self._background and self.upkeep.is_needed(slot):
            self.tend_here(slot)

    def close(self, *, save: bool = True) -> None:
        if self.closed:
            return
        self.closed = self.upkeep.interrupt = True
        self._wake.set()
        if self._thread and self._thread.is_alive():
            self._thread.join(_PATIENCE)
        with self.prover.lock:
            self.prover.hang_up()
        for slot in self.slots.values():
            if save:
                self.upkeep.save(slot)
            slot.replica = None

    def _poll(self, slot: Slot, replica: Replica) -> str | None:
        if not self.connections.borrowed:
            return self.prover.poll(slot, replica, None)
        with self.connections.open() as connection:
            return self.prover.poll(slot, replica, connection)

    def _background_step(self) -> float:
        """Returns the seconds until the next step is due."""
        due = _TICK
        with self._stepping:
            for slot in self.slots.values():
                if self.upkeep.interrupt or self.resting:
                    break
                replica = slot.replica
                if replica and not replica.behind:
                    self.prover.poll(slot, replica, None)
                self.connections.run(functools.partial(self.tend_here, slot))
                if slot.replica is None or slot.replica.behind:
                    due = min(due, max(slot.repairs.remaining(), 0.02))
        return due

    @contextlib.contextmanager
    def _job(self) -> Iterator[Connection]:
        self.check_open()
        with self.upkeep.turn(), self.connections.open() as connection:
            yield connection

    def check_open(self) -> None:
        if self.closed:
            raise BloomguardError("the guard is closed: make a new one")

    def _start_afresh(self) -> None:
        self._thread = None
        self._wake = threading.Event()
        self._stepping = threading.Lock()

    def _pause(self, undo: contextlib.ExitStack) -> bool:
        """Stop polls and background work until `undo` is closed. False if they do not stop."""
        self.upkeep.interrupt = True
        undo.callback(lambda: setattr(self.upkeep, "interrupt", self.closed))
        for lock in (self._stepping, self.prover.lock):
            if not lock.acquire(timeout=_PATIENCE):
                return False
            undo.callback(lock.release)
        return True

    def _rest(self) -> None:
        """After engine.dispose(), have no connection either: the database may be replaced next."""
        with contextlib.ExitStack() as undo:
            if self._pause(undo):
                self.resting = True
                self.prover.hang_up()

    def _before_fork(self, undo: contextlib.ExitStack) -> None:
        """A child must inherit no held lock, and no open SQLite connection."""
        if self._pause(undo) and not self.feed.polls_block:
            self.prover.hang_up()

    def _after_fork_in_child(self) -> None:
        self.connections.abandon()
        self.upkeep.start_afresh()
        self.prover.start_afresh()
        self._start_afresh()


def _work_in_background(reference: "weakref.ref[Keeper]", wake: threading.Event) -> None:
    while (keeper := reference()) and not keeper.closed:
        due = keeper._background_step()
        del keeper  # so that a forgotten guard can be collected
        if wake.wait(due):
            time.sleep(0.01)  # lookups may call without a pause
        wake.clear()


_keepers: weakref.WeakSet[Keeper] = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    _forking.undo = contextlib.ExitStack()
    for keeper in list(_keepers):
        keeper._before_fork(_forking.undo)


def _after_fork_in_child() -> None:
    for keeper in list(_keepers):
        keeper._after_fork_in_child()


@atexit.register
def _close_at_exit() -> None:
    for keeper in list(_keepers):
        if not keeper.feed.polls_block:  # the others have nothing to save
            keeper.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _forking.undo.close(),
        after_in_child=_after_fork_in_child,
    )
