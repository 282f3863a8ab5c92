"""Keeps one store's filters answering: notices when they stop, and rebuilds them."""

import contextlib
import time
import weakref
from dataclasses import dataclass, field

import lmdb

from bloomguard._common import process
from bloomguard._common.backoff import Backoff
from bloomguard._common.reports import Progress, StatusLog, logger
from bloomguard._common.worker import Task, Worker
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._files.filter_store import CLOSED, FilterStore
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.proof import OvertakenError
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._upkeep.build import build
from bloomguard.lmdb._upkeep.scan import DroppedError

_SECONDS_BETWEEN_CHECKS = 0.2
_REBUILD_ATTEMPTS = 3

_NO_FILTER = "there is no filter for the store as it is now"
_UNGUARDED = "a commit was made without the guard"

_worker = Worker("bloomguard-lmdb")


@dataclass
class BuildHistory:
    """What has become of one database's filters in this process."""

    log: StatusLog
    has_answered: bool = False
    failure: Exception | None = None  # of the last build
    backoff: Backoff = field(default_factory=Backoff)


class Builder:
    def __init__(self, filters: StoreFilters, background: bool) -> None:
        self._filters = filters
        self._store = store = filters.store
        self._histories: dict[DatabaseFilter, BuildHistory] = {}
        self._last_seen_id, self._is_being_written = 0, False
        # Without LMDB's locks a writer can overwrite the pages that a scan is reading.
        self._builds_at_open = background and store.readonly and not store.has_locks
        self._task: Task | None = None
        if background and store.has_locks:
            self._task = _worker.add(self._check)
        filters.on_new_databases = weakref.WeakMethod(self._notice_new_databases)
        process.listeners.add(self)

    def history(self, db: DatabaseFilter) -> BuildHistory:
        if db not in self._histories:
            log = StatusLog(f"{self._store.path}: filter {db.label}")
            self._histories.setdefault(db, BuildHistory(log))
        return self._histories[db]

    def works_in_background(self) -> bool:
        return self._task is not None

    def wake(self) -> None:
        if self._task and not self._task.wake():
            self._task = None

    def trouble(self, db: DatabaseFilter) -> str | None:
        """Why the database's filter cannot answer now, if it cannot. Logs any change."""
        if why := self._find_trouble(db):
            # A guarded writer may be between its commit and moving `covered`: wait for it.
            with contextlib.suppress(BloomguardError), self._filters.files.commit_lock:
                why = self._find_trouble(db)
        history = self.history(db)
        if not why:
            history.has_answered = True
            history.log.answering("it has been rebuilt")
        elif history.has_answered and not self._filters.closed:
            history.log.stopped(why)
        return why

    def _find_trouble(self, db: DatabaseFilter) -> str | None:
        db.refresh()
        if db.bloom is None:
            return _NO_FILTER
        try:
            is_covered = self._filters.files.ledger.covered == self._store.newest_id()
        except lmdb.Error:  # another thread is closing, resizing or compacting the store
            return _NO_FILTER
        return None if is_covered else _UNGUARDED

    def rebuild(self, progress: Progress | None) -> None:
        """Tries again if an unguarded commit, a drop or a compaction got in the way."""
        filters = self._filters
        for _ in range(_REBUILD_ATTEMPTS):
            filters.rejoin_if_needed()
            files = filters.files
            with files.build_lock:
                errors = {db: self._build(files, db, progress) for db in filters.databases()}
            if filters.closed:
                raise BloomguardError(CLOSED)
            dropped = {db for db, error in errors.items() if isinstance(error, DroppedError)}
            failed = {db: error for db, error in errors.items() if error and db not in dropped}
            if not failed and not any(map(self.trouble, set(filters.databases()) - dropped)):
                return
            if not all(isinstance(error, OvertakenError) for error in failed.values()):
                break
        if failed:
            problems = (f"the filter {db.label}: {error}" for db, error in failed.items())
            raise BloomguardError(f"cannot build {'; nor '.join(problems)}")

    def close(self) -> None:
        self._filters.stop_answering()
        if self._task:
            self._task.cancel()
        self._filters.close_files()
        process.listeners.discard(self)

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """If a fork caught a scan inside LMDB, py-lmdb in the child would wait for it for ever."""
        undo.enter_context(self._store.scan_lock)

    def after_fork_in_child(self) -> None:
        self._task, self._builds_at_open = None, False
        self._filters.after_fork()

    def at_exit(self) -> None:
        """The store stays open, unguarded, for other exit handlers and for daemon threads."""
        self.close()

    def _notice_new_databases(self) -> None:
        if self._builds_at_open:
            self._check()
        self.wake()

    def _check(self) -> float:
        """Build the filters that are due. Returns the seconds until the next check."""
        try:
            self._filters.rejoin_if_needed()
            earlier, self._last_seen_id = self._last_seen_id, self._store.newest_id()
            self._is_being_written = earlier != self._last_seen_id or bool(self._store.writers)
            for db in self._filters.databases():
                if self._is_due(db):
                    self._build_unless_busy(db)
        except Exception as error:  # closed or compacted meanwhile, say: the next check will see
            logger.debug("%s: a check was cut short: %s", self._store.path, error)
        return _SECONDS_BETWEEN_CHECKS

    def _is_due(self, db: DatabaseFilter) -> bool:
        # A bulk load would outgrow one new filter after another: unless lookups suffer, wait.
        worthwhile = db.has_let_misses_through() or not self._is_being_written
        needed = self.trouble(db) or (db.is_spoiled() and worthwhile)
        return bool(needed) and not self.history(db).backoff.remaining()

    def _build_unless_busy(self, db: DatabaseFilter) -> None:
        files, started = self._filters.files, time.monotonic()
        if files.build_lock.acquire(wait=False):
            try:
                if self._is_due(db):  # another process may have just finished one
                    self._build(files, db, None)
                    self.history(db).backoff.note_attempt(time.monotonic() - started)
            finally:
                files.build_lock.release()

    def _build(
        self, files: FilterStore, db: DatabaseFilter, progress: Progress | None
    ) -> Exception | None:
        """Returns why it failed, if it did."""
        history = self.history(db)
        try:
            build(self._store, files, db, self._filters.policy, progress)
        except (BloomguardError, lmdb.Error, OSError, MemoryError, Warning) as error:
            kind = type(error) if isinstance(error, BloomguardError) else BloomguardError
            if not (db.trusted and files.is_usable()):  # by a drop, a close or a compaction
                kind = OvertakenError
            if kind is not OvertakenError and str(error) != str(history.failure):
                logger.warning("%s: cannot build filter %s: %s", self._store.path, db.label, error)
            history.failure = kind(str(error))  # without the traceback, which holds the store open
        else:
            history.failure = None
            self.trouble(db)
        return history.failure
