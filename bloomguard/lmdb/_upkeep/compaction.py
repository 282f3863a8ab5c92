"""Replaces the data file with a compacted copy.

A process that has the old file open would go on writing to it, and lose those writes. LMDB's
users hold a shared lock on byte 0 of its lock file, so the swap happens under an exclusive one.
But a fork does not inherit that lock, `lock=False` never takes it, and closing any descriptor of
the lock file drops it. So the swap also needs a lease, which the kernel refuses while anyone else
has the data file open.
"""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import lmdb

from bloomguard._errors import CompactionError
from bloomguard._runtime.waiting import tries
from bloomguard.filter._format import sync_directory
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_store import CLOSED
from bloomguard.lmdb._files.memory import IS_LINUX, is_mapped_elsewhere
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.store_filters import StoreFilters

if IS_LINUX:
    import fcntl

_SECONDS_FOR_TRANSACTIONS_TO_END = 1.0
_SECONDS_FOR_A_LEASE = 0.1  # another thread may be about to drop our own mapping
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_OTHER_PROCESS = (
    "another process has the store open (a fork inherits it): close it there, or rebuild instead"
)


def compact(filters: StoreFilters) -> None:
    """This process's writers wait throughout; its readers only during the swap."""
    store = filters.store
    with store.compaction_lock, filters.without_new_writers() as writers_have_ended:
        _check_allowed(filters)
        _wait_until(writers_have_ended, "a write transaction is open")
        target = store.data_path.resolve()
        for leftover in target.parent.glob(f"{glob.escape(target.name)}.*.compacting"):
            leftover.unlink(missing_ok=True)
        copy = target.with_name(f"{target.name}.{secrets.token_hex(4)}.compacting")
        try:
            copied_id = store.visible_id()
            _write_copy(store, copy)
            with filters.paused():
                _wait_until(lambda: not _has_readers(store), "a read transaction is open")
                _check_allowed(filters)  # again, since closing the store is not without risk
                identity, named = store.identity, _open_databases(filters)
                try:
                    _swap(filters, copy, target, copied_id)
                finally:
                    if store.identity != identity:
                        filters.leave_files()
                    _reopen_databases(filters, named)
        except (OSError, lmdb.Error) as error:
            if (code := error.errno if isinstance(error, OSError) else error.code) is None:
                raise  # from a signal handler
            if code in _NO_SPACE:
                raise CompactionError("the disk is too full for a compacted copy") from error
            raise CompactionError(f"cannot compact the store: {error}") from error
        finally:
            copy.unlink(missing_ok=True)


def _check_allowed(filters: StoreFilters) -> None:
    store = filters.store
    if filters.closed:
        raise CompactionError(CLOSED)
    if not IS_LINUX:
        raise CompactionError("compacting needs Linux")
    if store.readonly:
        raise CompactionError("the store is open read-only")
    if not store.has_locks:
        raise CompactionError("with lock=False, nothing keeps others from opening the store")
    if store.status() is None:
        raise CompactionError("the data file was moved or replaced after it was opened")
    if is_mapped_elsewhere(store.data_path):
        raise CompactionError(_OTHER_PROCESS)


def _wait_until(condition: Callable[[], bool], otherwise: str) -> None:
    if not any(condition() for _ in tries(_SECONDS_FOR_TRANSACTIONS_TO_END, 0.001)):
        raise CompactionError(f"{otherwise} in this process: end it first")


def _has_readers(store: Store) -> bool:
    slots = (line.split() for line in store.raw.readers().splitlines())  # pid, thread, txn id
    return any(slot[0] == str(os.getpid()) and slot[-1] != "-" for slot in slots)


def _write_copy(store: Store, copy: Path) -> None:
    original = store.data_path.stat()
    with open(copy, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        os.fchown(file.fileno(), original.st_uid, original.st_gid)
        shutil.copystat(store.data_path, copy)  # the mode, and any access list
        store.raw.copyfd(file.fileno(), compact=True)
        os.fsync(file.fileno())


def _swap(filters: StoreFilters, copy: Path, target: Path, copied_id: int) -> None:
    """Swapped or not, the store is open again afterwards."""
    store, is_alone = filters.store, False
    store.options |= {"map_size": store.raw.info()["map_size"], "create": False}
    lock_file = store.lock_path.open("r+b", buffering=0)
    try:
        store.close()
        _lock_out_lmdb(lock_file)
        with lmdb.open(str(target), subdir=False, readonly=True, lock=False) as old:
            last_id = old.info()["last_txnid"]
        with _leased(target):
            if last_id != copied_id or store.status() is None:
                raise CompactionError("another process wrote to the store during the copy")
            if files := filters.files:  # the copy's transaction ids start again from 1
                files.commit_lock.run(files.ledger.unlist_all)
            # The lock file holds the old file's transaction id. Should we die now, a process that
            # is waiting to open the store must fail rather than use that id in the new file.
            is_alone = True
            lock_file.write(bytes(4))
            copy.replace(target)
        sync_directory(target.parent)
    finally:
        _reopen(store, lock_file, is_alone)


def _lock_out_lmdb(lock_file: BinaryIO) -> None:
    try:
        fcntl.lockf(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 0)
    except (BlockingIOError, PermissionError):
        raise CompactionError(_OTHER_PROCESS) from None


@contextlib.contextmanager
def _leased(data_path: Path) -> Iterator[None]:
    """Refuses if anyone else has the file open. Whoever opens it meanwhile waits."""
    with data_path.open("rb", buffering=0) as file:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # ignored by default, unlike SIGIO
        if not any(_try_lease(file) for _ in tries(_SECONDS_FOR_A_LEASE, 0.005)):
            raise CompactionError(f"{_OTHER_PROCESS}. Or this one has the data file open twice")
        yield


def _try_lease(file: BinaryIO) -> bool:
    try:
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno is None:
            raise
        # No leases for this file system or user. /proc and the guards' own locks have to do.
        return not locks.held_by_others(file, locks.HAS_STORE_OPEN)
    return True


def _reopen(store: Store, lock_file: BinaryIO, is_alone: bool) -> None:
    """LMDB sets up the lock file anew if it can lock it alone, as it can under our own lock."""
    try:
        if not is_alone:  # it must not, under a live process that has lost its lock
            fcntl.lockf(lock_file, fcntl.LOCK_SH, 1, 0)
            locks.share(lock_file, 0)
        store.open(str(store.path))
    except BaseException:
        lock_file.close()
        raise
    store.close_with_lmdb(lock_file.close)  # any sooner would drop LMDB's locks too


def _open_databases(filters: StoreFilters) -> list[DatabaseFilter]:
    """The named ones whose handles work. The trusted come first, in case not all fit."""
    named = [db for db in list(filters.by_name.values()) if db.name is not None]
    working = [db for db in named if db.trusted]
    with filters.store.reading() as txn:
        for db in named:
            with Attempt():
                if not db.trusted and txn.stat(db.raw):
                    working.append(db)
    return working


def _reopen_databases(filters: StoreFilters, named: list[DatabaseFilter]) -> None:
    raw, reopened = filters.store.raw, []
    filters.by_name[None].raw = raw.open_db()
    if named:
        with raw.begin(write=True) as txn:  # only a commit keeps handles open
            for db in named:
                try:
                    db.raw = raw.open_db(db.name, txn, create=False)
                    reopened.append(db)
                except (lmdb.NotFoundError, lmdb.IncompatibleError, lmdb.DbsFullError):
                    db.distrust()  # it was dropped, or was working on another's number
        filters.trust(reopened)
