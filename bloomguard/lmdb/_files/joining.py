"""Starts using a store's shared files, if they can be trusted, and replaces them if not.

A transaction id does not identify a store: a restored backup reaches the same id with other keys.
So the files are trusted only while some process has had them and the store open all along, or
under the seal of the last one to close. Files that are not trusted are replaced, never reset:
whoever still has them mapped goes on answering rightly for the commits that they cover.
"""

import mmap
import os
from typing import BinaryIO

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard._runtime.logs import logger
from bloomguard._runtime.waiting import BusyError
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.commit_lock import WRITER_PATIENCE
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.ledger import LEDGER_BYTES, VERSION, Ledger, ledger_header
from bloomguard.lmdb._files.paths import FilterPaths, fill_new_file, open_file
from bloomguard.lmdb._files.shared import SharedFilterStore
from bloomguard.lmdb._files.store import Store

_TRIES = 4


def stored_policy(paths: FilterPaths) -> SizingPolicy | None:
    for path, version in [(paths.ledger, VERSION), (f"{paths.prefix}/ledger", 1)]:
        with Attempt(), open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size:
                return Ledger(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), version).policy
    return None


def join(
    store: Store, paths: FilterPaths, policy: SizingPolicy, found: os.stat_result, patience: float
) -> SharedFilterStore:
    """Creates the ledger if there is none. `found` is the data file as a seal would know it."""
    may_log = patience > WRITER_PATIENCE  # a handler could switch greenlets inside a transaction
    if not os.access(paths.prefix.parent, os.F_OK):  # makedirs can swallow a TimeoutError
        os.makedirs(paths.prefix.parent, exist_ok=True)
    for _ in range(_TRIES):
        with (
            open_file(paths.ledger, os.O_CREAT) as file,
            locks.exclusive(file, locks.JOINING, patience),
        ):
            status = os.fstat(file.fileno())
            if not status.st_nlink:  # replaced while we waited
                continue
            if status.st_size:
                files = _trusted(store, paths, file, policy, found, may_log)
            else:
                files = create(store, paths, file, policy)
            if files:
                files.mark_in_use()
                return files
            paths.remove_filters_but(set())
            os.unlink(paths.ledger)
    raise BusyError("other processes keep replacing the filter files")


def create(
    store: Store, paths: FilterPaths, empty: BinaryIO, policy: SizingPolicy
) -> SharedFilterStore:
    """Make a ledger of an empty file. Needs the joining lock."""
    header = ledger_header(store.identity, policy)
    fill_new_file(empty, LEDGER_BYTES[VERSION], header, store.status() or store.as_found)
    paths.remove_filters_but(set())
    files = SharedFilterStore(store, paths, empty)
    files.commit_lock.reset()
    return files


def _trusted(
    store: Store,
    paths: FilterPaths,
    file: BinaryIO,
    policy: SizingPolicy,
    found: os.stat_result,
    may_log: bool,
) -> SharedFilterStore | None:
    in_use = locks.held_by_others(file, locks.IN_USE)
    try:
        files = SharedFilterStore(store, paths, file)
        if files.ledger.identity != store.identity:
            in_use = False  # by processes that have an earlier data file open
            raise FilterFileError("they belong to another data file")
        if not in_use:
            if reader := files.ledger.scan_reader:
                store.free_dead_reader(reader)
            files.unseal(policy, found)
            files.commit_lock.reset()  # the last user may have had another C library
    except (FilterFileError, FileNotFoundError) as error:
        if in_use:
            raise  # perhaps by a later release: leave it be
        if may_log:
            logger.info("%s: the saved filters cannot be used: %s", store.path, error)
        return None
    return files
