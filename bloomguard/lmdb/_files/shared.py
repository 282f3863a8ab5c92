"""A filter store in files, which every guarded process maps. It keeps no descriptor open."""

import contextlib
import mmap
import os
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard._runtime.waiting import sleep
from bloomguard.filter._sizing import Shape
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_file import HEADER_BYTES, FilterFile, filter_header
from bloomguard.lmdb._files.filter_store import CLOSED, FilterStore, new_token
from bloomguard.lmdb._files.ledger import Ledger
from bloomguard.lmdb._files.memory import map_file
from bloomguard.lmdb._files.paths import FilterPaths, StrPath, fill_new_file, open_file
from bloomguard.lmdb._files.store import Store, identity_of, stamp_of

_SECONDS_TO_SEAL = 1.0  # of waiting for another process that is joining or leaving


def map_whole(file: BinaryIO) -> mmap.mmap:
    if not (size := os.fstat(file.fileno()).st_size):
        raise FilterFileError("a file is empty")
    return map_file(file.fileno(), size, writable=True)


def load_filter(path: StrPath) -> FilterFile:
    with open_file(path) as file:
        bloom = FilterFile(map_whole(file))
        if bloom.inode != os.fstat(file.fileno()).st_ino:
            raise FilterFileError("a filter file is a copy")
    return bloom


def seal_of(ledger: Ledger, filters: Iterable[FilterFile]) -> int:
    checksum = zlib.crc32(ledger.sealed_bytes())
    for bloom in filters:
        checksum = zlib.crc32(bloom.memory, checksum)
    return 1 << 32 | checksum


class SharedFilterStore(FilterStore):
    def __init__(self, store: Store, paths: FilterPaths, ledger_file: BinaryIO) -> None:
        """Needs the joining lock on `ledger_file`."""
        self._store, self._paths = store, paths
        self._ledger_identity = identity_of(os.fstat(ledger_file.fileno()))
        self._build_file: BinaryIO | None = None
        with self._open_ledger() as file:  # a mapping of `ledger_file` would keep its locks
            super().__init__(Ledger(map_whole(file)))

    def _open_ledger(self) -> BinaryIO:
        """Each lock is taken through a descriptor of its own, so it excludes threads too."""
        file = open_file(self._paths.ledger)
        if identity_of(os.fstat(file.fileno())) != self._ledger_identity:
            file.close()
            raise FilterFileError("the ledger was replaced")
        return file

    def mark_in_use(self) -> None:
        """Until `close`. A mapping holds the lock, so forks inherit it along with the files."""
        with self._open_ledger() as file:
            locks.share(file, locks.IN_USE)
            self._in_use = map_file(file.fileno(), mmap.PAGESIZE, writable=False)

    @contextlib.contextmanager
    def build_lock(self) -> Iterator[None]:
        with self._open_ledger() as file, locks.exclusive(file, locks.BUILD):
            self._build_file = file
            if reader := self.ledger.scan_reader:  # its process died in the middle of a scan
                self._store.free_dead_reader(reader)
                self.ledger.scan_reader = None
            yield

    def _is_build_locked(self) -> bool:
        with Attempt(), self._open_ledger() as file:
            return locks.held_by_others(file, locks.BUILD)
        return False

    def create_filter(self, digest: bytes, shape: Shape, key_width: int) -> FilterFile:
        token, data_file = new_token(), self._store.status() or self._store.as_found
        with open_file(self._paths.filter(token), os.O_CREAT | os.O_EXCL) as file:
            header = filter_header(shape, key_width, token, os.fstat(file.fileno()).st_ino, digest)
            fill_new_file(file, HEADER_BYTES + shape.nbytes, header, data_file)
        return self.open_filter(digest, token)

    def _load_filter(self, token: int) -> FilterFile:
        bloom = load_filter(self._paths.filter(token))
        self._unmap_all_but(self._listed_tokens())
        self._filters[token] = bloom
        return bloom

    def free_unlisted(self, keep: int = 0) -> None:
        super().free_unlisted(keep)
        if not self.was_removed():
            self._paths.remove_filters_but(self._listed_tokens() | {keep})

    def was_removed(self) -> bool:
        with Attempt() as look:
            return identity_of(os.stat(self._paths.ledger)) != self._ledger_identity
        return isinstance(look.error, FileNotFoundError)  # else privileges were dropped, say

    def unseal(self, policy: SizingPolicy, data_file: os.stat_result) -> None:
        """Raise unless the files are as they were sealed, and so is the store."""
        ledger = self.ledger
        if not ledger.seal:
            raise FilterFileError("the last process to use them did not close the store")
        if (ledger.stamp, ledger.covered) != (stamp_of(data_file), self._store.newest_id()):
            raise FilterFileError("the store has changed since they were saved")
        if ledger.policy != policy:
            raise FilterFileError("they were built with another error_rate or memory_limit")
        if ledger.seal != self.expected_seal():
            raise FilterFileError("the checksum does not match")
        ledger.seal = 0

    def expected_seal(self) -> int:
        listings = self.ledger.listings().items()
        live = [self.open_filter(digest, listed.live) for digest, listed in listings]
        return seal_of(self.ledger, live)

    def _seal(self, ledger_file: BinaryIO) -> None:
        """Needs no fsync: after a power cut the checksum shows what did not reach the disk."""
        data_file = self._store.status()
        if data_file is None or identity_of(data_file) != self.ledger.identity:
            return
        for digest in self.ledger.listings():
            self.ledger.unlist_draft(digest)
        self.free_unlisted()
        _wait_for_file_clock(ledger_file, data_file)
        self.ledger.stamp = stamp_of(data_file)
        self.ledger.seal = self.expected_seal()

    def after_fork(self) -> None:
        if self._build_file:
            self._build_file.close()  # or the lock would outlive a parent that is killed

    def close(self) -> None:
        """The last process to leave seals the files. If it cannot, the next one rebuilds."""
        try:
            with Attempt():
                # Through the lock, to let a commit in flight finish. Later ones are unguarded.
                self.commit_lock.run(super().close)
                with (
                    self._open_ledger() as file,
                    locks.exclusive(file, locks.JOINING, _SECONDS_TO_SEAL),
                ):
                    self._in_use.close()
                    if not (locks.held_by_others(file, locks.IN_USE) or self.was_removed()):
                        self._seal(file)
        finally:
            self._in_use.close()
            self.commit_lock.refusal = CLOSED
            self._filters.clear()


def _wait_for_file_clock(ledger_file: BinaryIO, data_file: os.stat_result) -> None:
    """File times are coarse: wait until a change to the data file would show in them."""
    while True:
        os.utime(ledger_file.fileno())
        if os.fstat(ledger_file.fileno()).st_ctime_ns != data_file.st_ctime_ns:
            return
        sleep(0.001)
