"""Keeps one environment's filters answering: notices when they stop, and rebuilds them."""

import contextlib
import threading
import time
import weakref
from pathlib import Path

import lmdb

from bloomguard._common.reports import Progress, logger
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError
from bloomguard.lmdb import _process, _proof
from bloomguard.lmdb._build import build
from bloomguard.lmdb._database import Database
from bloomguard.lmdb._scan import DroppedError
from bloomguard.lmdb._shared import attach
from bloomguard.lmdb._sidecar import CLOSED, Sidecar
from bloomguard.lmdb._store import RawDatabase, Store

_SECONDS_BETWEEN_CHECKS = 0.2
_SECONDS_TO_STOP = 5
_REBUILD_ATTEMPTS = 3

_NO_FILTER = "there is no filter for the store as it is now"
_UNGUARDED = "a commit was made without the guard"


class Keeper:
    """Holds no reference to the Environment, so that dropping that still closes the store."""

    def __init__(
        self, store: Store, directory: Path, policy: SizingPolicy, background: bool
    ) -> None:
        self.store = store
        self.policy = policy
        self.closed = False
        self.enabled = True
        self.handles: dict[bytes | None, Database] = {}
        self.sidecar = attach(store, directory, policy, store.as_found)
        self._directory = directory
        self._reference = weakref.ref(self)
        self._wake = threading.Event()
        self.rejoining = threading.RLock()
        self._last_seen_id, self._is_being_written = 0, False
        # Without LMDB's locks a writer can overwrite the pages that a scan is reading.
        self._builds_at_open = background and store.readonly and not store.has_locks
        self._thread: threading.Thread | None = None
        _process.keepers.add(self)
        if background and store.has_locks:
            thread = threading.Thread(target=self._run, name="bloomguard-lmdb", daemon=True)
            with contextlib.suppress(RuntimeError):  # no more threads, or Python is exiting
                thread.start()
                self._thread = thread

    def handle(self, name: bytes | None, raw: RawDatabase) -> Database:
        """There is one for each name, however often it is opened."""
        if name not in self.handles:
            self.handles.setdefault(name, Database(self._reference, name, self.store))
        db = self.handles[name]
        db._raw, db._enabled = raw, self.enabled
        return db

    def databases(self) -> list[Database]:
        """Those that are open, and so have a filter or are due one."""
        return [db for db in list(self.handles.values()) if db._trusted]

    def notice_new_databases(self) -> None:
        if self._builds_at_open:
            self._tend()
        self.wake()

    def works_in_background(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def wake(self) -> None:
        self._wake.set()

    def trouble(self, db: Database) -> str | None:
        """Why the database's filter cannot answer now, if it cannot. Logs any change."""
        if why := self._find_trouble(db):
            # A guarded writer may be between its commit and moving `covered`: wait for it.
            with contextlib.suppress(BloomguardError), self.sidecar.commit_lock:
                why = self._find_trouble(db)
        if not why:
            db._has_answered = True
            db._log.answering("it has been rebuilt")
        elif db._has_answered and not self.closed:
            db._log.stopped(why)
        return why

    def _find_trouble(self, db: Database) -> str | None:
        db._refresh()
        if db._bloom is None:
            return _NO_FILTER
        try:
            return _UNGUARDED if self.sidecar.ledger.covered != self.store.newest_id() else None
        except lmdb.Error:  # another thread is closing, resizing or compacting the store
            return _NO_FILTER

    def rebuild(self, progress: Progress | None) -> None:
        """Tries again if an unguarded commit, a drop or a compaction got in the way."""
        for _ in range(_REBUILD_ATTEMPTS):
            self.rejoin_if_needed()
            sidecar = self.sidecar
            with sidecar.build_lock:
                failed = [db for db in self.databases() if not self._build(sidecar, db, progress)]
            if self.closed:
                raise BloomguardError(CLOSED)
            dropped = {db for db in failed if isinstance(db._failure, DroppedError)}
            failed = [db for db in failed if db not in dropped]
            if not failed and not any(map(self.trouble, set(self.databases()) - dropped)):
                return
            if not all(isinstance(db._failure, _proof.OvertakenError) for db in failed):
                break
        if failed:
            problems = (f"the filter {db._label}: {db._failure}" for db in failed)
            raise BloomguardError(f"cannot build {'; nor '.join(problems)}")

    def rejoin_if_needed(self) -> None:
        """Move to new shared files if ours were deleted, or describe an earlier data file."""
        with self.rejoining:
            old, store = self.sidecar, self.store
            if old.is_usable() and (old.ledger.identity != store.identity or old.was_removed()):
                if found := store.status():
                    self.sidecar = attach(store, self._directory, self.policy, found)
                else:  # the directory now belongs to the store that took our path
                    self.sidecar = Sidecar.in_memory(store.identity, self.policy)
                old.close()
                for db in self.databases():
                    db._refresh()

    def close(self) -> None:
        self.closed = True
        with self.store.scan_gate:
            for db in self.databases():
                db._distrust()
        self.wake()
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join(_SECONDS_TO_STOP)
        with self.rejoining:
            self.sidecar.close()
        _process.keepers.discard(self)

    def after_fork(self) -> None:
        self._thread, self._builds_at_open = None, False
        self._wake, self.rejoining = threading.Event(), threading.RLock()
        self.store.swap_gate = threading.RLock()
        self.sidecar.after_fork()

    def _run(self) -> None:
        while not self.closed:
            self._wake.wait(_SECONDS_BETWEEN_CHECKS)
            self._wake.clear()
            self._tend()

    def _tend(self) -> None:
        try:
            self.rejoin_if_needed()
            earlier, self._last_seen_id = self._last_seen_id, self.store.newest_id()
            self._is_being_written = earlier != self._last_seen_id or bool(self.store.writers)
            for db in self.databases():
                if self._is_due(db):
                    self._build_unless_busy(db)
        except Exception as error:  # closed or compacted meanwhile, say: the next check will see
            logger.debug("%s: a check was cut short: %s", self.store.path, error)

    def _is_due(self, db: Database) -> bool:
        # A bulk load would outgrow one new filter after another: unless lookups suffer, wait.
        worthwhile = db._has_let_misses_through() or not self._is_being_written
        needed = self.trouble(db) or (db._is_spoiled() and worthwhile)
        return bool(needed) and not db._backoff.remaining()

    def _build_unless_busy(self, db: Database) -> None:
        sidecar, started = self.sidecar, time.monotonic()
        if sidecar.build_lock.acquire(wait=False):
            try:
                if self._is_due(db):  # another process may have just finished one
                    self._build(sidecar, db, None)
                    db._backoff.note_attempt(time.monotonic() - started)
            finally:
                sidecar.build_lock.release()

    def _build(self, sidecar: Sidecar, db: Database, progress: Progress | None) -> bool:
        try:
            build(self.store, sidecar, db, self.policy, progress)
        except (BloomguardError, lmdb.Error, OSError, MemoryError, Warning) as error:
            kind = type(error) if isinstance(error, BloomguardError) else BloomguardError
            if not (db._trusted and sidecar.is_usable()):  # by a drop, a close or a compaction
                kind = _proof.OvertakenError
            if kind is not _proof.OvertakenError and str(error) != str(db._failure):
                logger.warning("%s: cannot build filter %s: %s", self.store.path, db._label, error)
            db._failure = kind(str(error))  # without the traceback, which holds the store open
            return False
        db._failure = None
        self.trouble(db)
        return True
