"""The unguarded py-lmdb environment, and what its data file tells about it."""

import contextlib
import mmap
import os
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import lmdb

from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.ledger import Identity, Stamp

RawDatabase: TypeAlias = "lmdb._Database"
RawTransaction: TypeAlias = "lmdb.Transaction[Any]"

_META_MAGIC = (0xBEEFC0DE).to_bytes(4, sys.byteorder)
_MAGIC_OFFSETS = {0: 16, 1: 24}  # in a meta page, by LMDB's major version, on a 64-bit machine
_MAGIC_TO_ID = 128


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def stamp_of(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_open(txn: RawTransaction) -> bool:
    try:
        txn.id()
    except lmdb.Error:
        return False
    return True


class Store:
    raw: lmdb.Environment
    ids: memoryview | None  # from the first meta page's transaction id to the second's
    has_locks: bool
    as_found: os.stat_result  # the data file before LMDB opened it, which can touch it

    def __init__(self, path: str | bytes, options: dict[str, Any]) -> None:
        self.path = Path(os.fsdecode(path)).absolute()
        self.subdir = options.get("subdir") is None or bool(options["subdir"])
        self.data_path = self.path / "data.mdb" if self.subdir else self.path
        self.lock_path = self.path / "lock.mdb" if self.subdir else Path(f"{self.path}-lock")
        self.options = options
        self.compaction_lock = threading.RLock()  # held by a compaction; taken before scan_lock
        self.scan_lock = threading.RLock()  # held while a scan has a transaction open
        self.writers: weakref.WeakSet[object] = weakref.WeakSet()  # open write transactions
        self._on_close = contextlib.ExitStack()
        self.open(path)
        self.readonly = self.raw.flags()["readonly"]

    def open(self, path: str | bytes) -> None:
        """Open the store, and make sure that the data file we look at is the one LMDB has."""
        while True:
            try:
                before = self.data_path.stat()
            except OSError:
                before = None
            self.raw = lmdb.open(path, **self.options)
            with self.data_path.open("rb") as file:
                after = os.fstat(file.fileno())
                self.as_found = before or after
                if identity_of(self.as_found) == identity_of(after):
                    self.ids = self._map_ids(file.fileno())
                    break
            self.raw.close()
        # Not flags()["lock"]: on a read-only file system LMDB silently does without locks.
        self.has_locks = "no reader locks" not in self.raw.readers()
        if self.has_locks and locks.CAN_SHARE:
            self._mark_as_open()

    def _mark_as_open(self) -> None:
        """A fork inherits the store and this lock, but not LMDB's. A compaction looks for both."""
        with contextlib.suppress(OSError):
            file = self.data_path.open("rb")
            self.close_with_lmdb(file.close)
            locks.share(file, locks.HAS_STORE_OPEN)

    def close_with_lmdb(self, close: Callable[[], None]) -> None:
        """Call `close` once LMDB has closed the store, whether told to or dropped."""
        closer = weakref.finalize(self.raw, close)
        closer.atexit = False
        self._on_close.callback(closer)

    def after_fork(self) -> None:
        self.compaction_lock, self.scan_lock = threading.RLock(), threading.RLock()

    def close(self) -> None:
        self.raw.close()
        self.ids = None
        self._on_close.close()

    @property
    def identity(self) -> Identity:
        return identity_of(self.as_found)

    def status(self) -> os.stat_result | None:
        """Of the data file now, or None if it is no longer at its path."""
        with contextlib.suppress(OSError):
            if identity_of(status := self.data_path.stat()) == self.identity:
                return status
        return None

    def key_in_main(self, name: bytes) -> bytes:
        """A named database is a key of the main one. LMDB 1.0 stores its terminator too."""
        return name + b"\0" if self.raw.lib_version() >= (1,) else name

    def newest_id(self) -> int:
        """The id of the last commit. Readers may not see it for another instant."""
        if (ids := self.ids) is None:
            return self.raw.info()["last_txnid"]
        return max(ids[0], ids[-1])

    def visible_id(self) -> int:
        """The id of the snapshot that a reader gets now."""
        with self.scan_lock:
            return self.raw.begin().id()

    def _map_ids(self, descriptor: int) -> memoryview | None:
        """Reading the ids from a mapping takes nanoseconds. None if the layout is unfamiliar."""
        magic = _MAGIC_OFFSETS.get(self.raw.lib_version()[0])
        page = self.raw.stat()["psize"]
        try:
            pages = memoryview(mmap.mmap(descriptor, 2 * page, access=mmap.ACCESS_READ))
        except (OSError, ValueError):
            return None
        if magic is None or any(pages[at : at + 4] != _META_MAGIC for at in (magic, page + magic)):
            return None
        first = magic + _MAGIC_TO_ID
        ids = pages[first : first + page + 8].cast("Q")
        earlier, mapped = self.raw.info()["last_txnid"], max(ids[0], ids[-1])
        return ids if earlier <= mapped <= self.raw.info()["last_txnid"] else None
