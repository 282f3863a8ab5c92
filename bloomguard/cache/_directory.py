"""This process's hold on one cache directory. LMDB lets a process open a store only once."""

import contextlib
import errno
import functools
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import lmdb

from bloomguard._errors import BloomguardError
from bloomguard._runtime import clock, process
from bloomguard._runtime.threads import RLock
from bloomguard.cache import _files
from bloomguard.cache._tables import Tables
from bloomguard.lmdb._api.transaction import Transaction
from bloomguard.lmdb._files.failures import Attempt

T = TypeVar("T")
Work = Callable[[Tables, Transaction], T]

_SECONDS_BETWEEN_LOOKS = 1.0  # at whether someone has deleted the files
_COMMITS_BETWEEN_READER_CHECKS = 16  # a killed reader keeps LMDB from reusing pages
_EVICTIONS_FOR_A_FULL_DISK = (1, 1, 2, 4, 8, 16, 32, 32)  # entries, after each failure
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # a short write gives the last
_NEEDS_REOPENING = (lmdb.MapResizedError, lmdb.PanicError)


class NoRoomError(BloomguardError):
    pass


class Directory:
    """It opens the store when that is needed, so closing is always safe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tables: Tables | None = None
        self.users: weakref.WeakSet[object] = weakref.WeakSet()
        self.next_look = 0.0
        self.is_guard_enabled = True
        self.lock = RLock()  # for opening, closing and writing
        self._size_limit = 0
        self._identity: object = None
        self._inherited: list[Tables] = []
        self._has_written = False
        process.listeners.add(self)

    def join(self, user: object, size_limit: int) -> None:
        with self.lock:
            self.users.add(user)
            if size_limit > self._size_limit:
                self._size_limit = size_limit
                self.close()  # for a larger map
            self.next_look = 0.0
            self.open()

    def leave(self, user: object) -> None:
        process.notice_fork()
        with self.lock:
            self.users.discard(user)
            if not self.users:
                self._sync()
                self.close()

    def open(self) -> Tables:
        if not process.SAME_PROCESS[0]:
            process.notice_fork()
        if (tables := self.tables) and clock.now() < self.next_look:
            return tables
        with self.lock:
            if self.tables is None or _files.identity(self.path) != self._identity:
                self.close()
                self.tables = _files.open_tables(self.path, self._size_limit)
                self.tables.env.guard.enabled = self.is_guard_enabled
                self._identity = _files.identity(self.path)
            self.next_look = clock.now() + _SECONDS_BETWEEN_LOOKS
            return self.tables

    def close(self) -> None:
        """Needs the lock."""
        self.next_look = 0.0
        for tables in filter(None, [self.tables, *self._inherited]):
            self._identity = False  # so that it is closed again if an exception interrupts this
            tables.env.close()
        self.tables, self._inherited = None, []

    def read(self, work: Work[T]) -> T:
        while True:
            tables = self.open()
            try:
                with tables.env.begin(tables.entries) as txn:
                    return work(tables, txn)
            except lmdb.Error as error:
                with self.lock:
                    if tables is self.tables and self._identity:  # so no other thread closed it
                        if not isinstance(error, _NEEDS_REOPENING):
                            raise
                        self.close()

    def write(self, work: Work[T], most_used: int | None = None) -> T:
        """Evicts first, until no more than `most_used` bytes are in use. Raises NoRoomError."""
        for entries in _EVICTIONS_FOR_A_FULL_DISK:
            try:
                return self._write(work, most_used)
            except NoRoomError:
                self._write(Tables.release_pages)
                with contextlib.suppress(NoRoomError):
                    self._write(functools.partial(Tables.evict, at_most=entries))
        return self._write(work, most_used)

    def _write(self, work: Work[T], most_used: int | None = None) -> T:
        if not process.SAME_PROCESS[0]:
            process.notice_fork()
        with self.lock:
            while True:
                tables, txn = self.open(), None
                try:
                    with (txn := tables.env.begin(tables.entries, None, True)):
                        self._has_written = True
                        tables.state.mark_dirty()
                        if txn.id() % _COMMITS_BETWEEN_READER_CHECKS == 0:
                            tables.env.reader_check()
                        is_full = most_used is not None and tables.bytes_used(txn) > most_used
                        if not (is_full and tables.evict(txn)):
                            return work(tables, txn)
                except _NEEDS_REOPENING:
                    self.close()
                except lmdb.Error as error:
                    if not (isinstance(error, lmdb.MapFullError) or error.code in _NO_ROOM):
                        raise
                    tables.env.reader_check()
                    raise NoRoomError(f"the cache in {self.path} has no room: {error}") from None
                except BaseException:
                    if txn:  # without the C extension, an interrupt can keep the block from ending
                        txn.abort()
                    raise

    def _sync(self) -> None:
        """So that the entries outlast a reboot. Needs the lock."""
        if self._has_written and _files.identity(self.path):
            with Attempt():
                tables = self.open()
                tables.env.sync(True)  # most of it, while other processes can still write
                with tables.env.begin(write=True):
                    tables.env.sync(True)
                    tables.state.mark_clean()
            self._has_written = False

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        """`_close_all` has run by now."""

    def after_fork_in_child(self) -> None:
        """A fork from C leaves the store open. The child needs LMDB locks of its own."""
        self._inherited += filter(None, [self.tables])
        self.tables, self.lock, self._has_written = None, RLock(), False

    def at_exit(self) -> None:
        with self.lock:
            self._sync()


_directories: dict[str, Directory] = {}
_locks: dict[int, RLock] = {}  # for that table, by pid: a child may inherit its parent's held
_forks: list[contextlib.ExitStack] = []


def join(path: str, user: object, size_limit: int) -> Directory:
    """A store stays open after its users are dropped, since Django makes one for each request."""
    process.notice_fork()
    if path not in _directories:
        for other in list(_directories.values()):
            if other.tables:
                other.leave(user)  # which closes it, if all its users were dropped
        with _locks.setdefault(os.getpid(), RLock()):
            _directories.setdefault(path, Directory(Path(path)))
    _directories[path].join(user, size_limit)
    return _directories[path]


def _close_all() -> None:
    """py-lmdb in a child would wait for ever for a read that another thread had under way.

    This runs before the runtime's own hook, which takes locks that our writers may need.
    """
    process.notice_fork()
    held = contextlib.ExitStack()
    held.enter_context(_locks.setdefault(os.getpid(), RLock()))
    _forks.append(held)
    for directory in _directories.values():
        held.enter_context(directory.lock)
        directory.close()


def _release_all() -> None:
    if _forks:
        _forks.pop().close()


os.register_at_fork(before=_close_all, after_in_parent=_release_all, after_in_child=_release_all)
