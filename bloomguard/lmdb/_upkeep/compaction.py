"""Replaces the data file with a compacted copy.

A process that has the old file open would go on writing to it, and lose those writes. Every
process that has the store open holds a shared lock on byte 0 of LMDB's lock file, so the swap
happens under an exclusive one. A fork does not inherit that lock: see `Store._mark_as_open`.
"""

import errno
import glob
import os
import secrets
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import lmdb

from bloomguard._errors import CompactionError
from bloomguard.filter._format import sync_directory
from bloomguard.lmdb._files.locks import CAN_SHARE, HAS_STORE_OPEN, held_by_others
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.store_filters import StoreFilters

if CAN_SHARE:
    import fcntl

_SECONDS_FOR_TRANSACTIONS_TO_END = 1.0
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_OTHER_PROCESS = "another process has the store open: close it there, or rebuild instead"


def compact(filters: StoreFilters) -> None:
    store = filters.store
    with (
        store.compaction_lock
    ):  # this process's writers wait here; its readers only during the swap
        _check_allowed(filters)
        _wait_until(lambda: not store.writers, "a write transaction is open")
        target = store.data_path.resolve()
        for leftover in target.parent.glob(f"{glob.escape(target.name)}.*.compacting"):
            leftover.unlink(missing_ok=True)
        copy = target.with_name(f"{target.name}.{secrets.token_hex(4)}.compacting")
        try:
            copied_id = store.visible_id()
            _write_copy(store, copy)
            with filters.rejoining, store.scan_lock, filters.paused():
                _wait_until(lambda: not _has_readers(store), "a read transaction is open")
                try:
                    _swap(filters, copy, target, copied_id)
                finally:
                    filters.rejoin_if_needed()
                    _reopen_databases(filters)
        except (OSError, lmdb.Error) as error:
            if (error.errno if isinstance(error, OSError) else error.code) in _NO_SPACE:
                raise CompactionError("the disk is too full for a compacted copy") from error
            raise CompactionError(f"cannot compact the store: {error}") from error
        finally:
            copy.unlink(missing_ok=True)


def _check_allowed(filters: StoreFilters) -> None:
    store, files = filters.store, filters.files
    if not files.is_usable():
        raise CompactionError(files.commit_lock.refusal)
    if not CAN_SHARE:
        raise CompactionError("compacting needs Linux")
    if store.readonly:
        raise CompactionError("the store is open read-only")
    if not store.has_locks:
        raise CompactionError("with lock=False, other users of the store cannot be detected")
    if store.status() is None:
        raise CompactionError("the data file was moved or replaced after it was opened")
    if files.has_other_users():
        raise CompactionError(_OTHER_PROCESS)


def _wait_until(condition: Callable[[], bool], otherwise: str) -> None:
    deadline = time.monotonic() + _SECONDS_FOR_TRANSACTIONS_TO_END
    while not condition():
        if time.monotonic() > deadline:
            raise CompactionError(f"{otherwise} in this process: end it first")
        time.sleep(0.001)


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
    store = filters.store
    store.options |= {"map_size": store.raw.info()["map_size"], "create": False}
    store.close()
    lock = None
    try:
        lock = _lock_out_others(store)
        with lmdb.open(str(target), subdir=False, readonly=True, lock=False) as old:
            if old.info()["last_txnid"] != copied_id or store.status() is None:
                raise CompactionError("another process wrote to the store during the copy")
        with filters.files.commit_lock:  # the copy's transaction ids start again from 1
            filters.files.ledger.unlist_all()
        # The lock file holds the old file's transaction id. Should we die now, a process that is
        # waiting to open the store must fail rather than use that id in the new file.
        os.pwrite(lock, bytes(4), 0)
        copy.replace(target)
        sync_directory(target.parent)
    finally:
        _reopen(store, lock)


def _reopen(store: Store, lock: int | None) -> None:
    try:
        store.open(str(store.path))  # still under our lock, so LMDB sets up the lock file anew
    except BaseException:
        if lock is not None:
            os.close(lock)
        raise
    if lock is not None:
        # Closing this descriptor would drop LMDB's locks too: it stays open as long as LMDB.
        store.close_with_lmdb(lambda: os.close(lock))


def _lock_out_others(store: Store) -> int:
    with store.data_path.open("rb") as data_file:
        if held_by_others(data_file, HAS_STORE_OPEN):
            raise CompactionError(f"{_OTHER_PROCESS} (a fork inherits an open store)")
    descriptor = os.open(store.lock_path, os.O_RDWR)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 0)
    except OSError:
        os.close(descriptor)
        raise CompactionError(_OTHER_PROCESS) from None
    return descriptor


def _reopen_databases(filters: StoreFilters) -> None:
    raw = filters.store.raw
    filters.by_name[None].raw = raw.open_db()
    if named := [db for db in filters.databases() if db.name is not None]:
        with raw.begin(write=True) as txn:  # only a commit keeps handles open
            for db in named:
                try:
                    db.raw = raw.open_db(db.name, txn, create=False)
                except (lmdb.NotFoundError, lmdb.IncompatibleError):  # dropped by another process
                    db.distrust()
