"""A filter store in a directory of files, which every guarded process maps.

A transaction id does not identify a store: a restored backup reaches the same id with other keys.
So the files are trusted only while some process has had them and the store open all along, or
under the seal of the last one to close. Files that are not trusted are replaced, never reset:
whoever still has them mapped goes on answering rightly for the commits that they cover.
"""

import contextlib
import hashlib
import mmap
import os
import stat
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from bloomguard._common.reports import logger
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, FilterFileError
from bloomguard.filter._sizing import Shape
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.filter_file import HEADER_BYTES, FilterFile, filter_header
from bloomguard.lmdb._files.filter_store import FilterStore, new_token
from bloomguard.lmdb._files.ledger import LEDGER_BYTES, Ledger, ledger_header
from bloomguard.lmdb._files.store import Store, identity_of, stamp_of

StrPath = str | os.PathLike[str]


def filter_directory(path: Path, subdir: bool, filter_dir: StrPath | None) -> Path:
    path = path.resolve()
    if filter_dir is None:
        return path / "bloomguard" if subdir else Path(f"{path}-bloomguard")
    # Many stores can share one filter_dir.
    return Path(filter_dir).absolute() / hashlib.sha256(bytes(path)).hexdigest()[:16]


def stored_policy(directory: Path) -> SizingPolicy | None:
    try:
        with (directory / "ledger").open("rb") as file:
            return Ledger(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)).policy
    except (OSError, ValueError):
        return None


def seal_of(ledger: Ledger, filters: Iterable[FilterFile]) -> int:
    checksum = zlib.crc32(ledger.sealed_bytes())
    for bloom in filters:
        checksum = zlib.crc32(bloom.memory, checksum)
    return 1 << 32 | checksum


def attach(
    store: Store, directory: Path, policy: SizingPolicy, found: os.stat_result
) -> FilterStore:
    """Join the store's shared files or create them. Failing that, keep the filters in memory."""
    try:
        if not locks.CAN_SHARE:
            raise BloomguardError("sharing filters needs Linux")
        if not directory.is_dir():
            directory.mkdir(0o700, parents=True, exist_ok=True)
            _copy_access(found, directory)
        with locks.directory_lock(directory):
            return _join(store, directory, policy, found) or _create(store, directory, policy)
    except (OSError, ValueError, BloomguardError) as error:
        logger.warning(
            "%s: the filters stay in this process's memory, so they are not shared or saved (%s). "
            "filter_dir= chooses another directory for them.",
            store.path,
            error,
        )
        return FilterStore.in_memory(store.identity, policy)


def _join(
    store: Store, directory: Path, policy: SizingPolicy, found: os.stat_result
) -> "SharedFilterStore | None":
    try:
        lock_file = (directory / "ledger").open("r+b", buffering=0)
    except FileNotFoundError:
        return None
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(lock_file.close)
        in_use = locks.held_by_others(lock_file, locks.IN_USE)
        try:
            files = SharedFilterStore(store, directory, lock_file)
            if files.ledger.identity != store.identity:
                in_use = False  # by processes that have an earlier data file open
                raise FilterFileError("they belong to another data file")
            if not in_use:
                files.unseal(policy, found)
        except (ValueError, FileNotFoundError) as error:
            if in_use:
                raise  # perhaps by a later release: leave it be
            logger.info("%s: the saved filters cannot be used: %s", store.path, error)
            return None
        on_failure.pop_all()
        return files


def _create(store: Store, directory: Path, policy: SizingPolicy) -> "SharedFilterStore":
    path = directory / "ledger"
    for old in [path, *directory.glob("*.filter")]:
        old.unlink(missing_ok=True)
    _create_file(path, LEDGER_BYTES, store, lambda _inode: ledger_header(store.identity, policy))
    return SharedFilterStore(store, directory, path.open("r+b", buffering=0))


def _create_file(path: Path, size: int, store: Store, header: Callable[[int], bytes]) -> None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        _copy_access(store.status() or store.as_found, descriptor)
        os.posix_fallocate(descriptor, 0, size)  # a hole would mean SIGBUS on a full disk
        os.write(descriptor, header(os.fstat(descriptor).st_ino))
    except OSError:
        path.unlink(missing_ok=True)
        raise
    finally:
        os.close(descriptor)


def _copy_access(data_file: os.stat_result, target: Path | int) -> None:
    """Give `target` the data file's owner and mode, as far as we may, and never more readers."""
    for owner, group in [(-1, data_file.st_gid), (data_file.st_uid, -1)]:
        with contextlib.suppress(OSError):
            os.chown(target, owner, group)
    status = os.stat(target)
    mode = data_file.st_mode & (0o066 if status.st_gid == data_file.st_gid else 0o006) | 0o600
    if stat.S_ISDIR(status.st_mode):
        mode |= (mode & 0o444) >> 2
    os.chmod(target, mode)


def _map(path: Path) -> tuple[mmap.mmap, os.stat_result]:
    with path.open("r+b", buffering=0) as file:
        return mmap.mmap(file.fileno(), 0), os.fstat(file.fileno())


class SharedFilterStore(FilterStore):
    def __init__(self, store: Store, directory: Path, lock_file: BinaryIO) -> None:
        # Mapped through another descriptor, or a fork's copy of the mapping would keep our locks.
        memory, status = _map(directory / "ledger")
        if identity_of(status) != identity_of(os.fstat(lock_file.fileno())):
            raise FilterFileError("the ledger was replaced while it was being opened")
        super().__init__(Ledger(memory), lock_file)
        self._store = store
        self._directory = directory
        self._lock_file = lock_file
        self._ledger_identity = identity_of(status)
        locks.share(lock_file, locks.IN_USE)

    def create_filter(self, digest: bytes, shape: Shape, key_width: int) -> FilterFile:
        token = new_token()
        _create_file(
            self._filter_path(token),
            HEADER_BYTES + shape.nbytes,
            self._store,
            lambda inode: filter_header(shape, key_width, token, inode, digest),
        )
        return self.open_filter(digest, token)

    def _load_filter(self, token: int) -> FilterFile:
        memory, status = _map(self._filter_path(token))
        bloom = FilterFile(memory)
        if bloom.inode != status.st_ino:
            raise FilterFileError("a filter file is a copy")
        self._unmap_all_but(self._listed_tokens())
        self._filters[token] = bloom
        return bloom

    def _filter_path(self, token: int) -> Path:
        return self._directory / f"{token:016x}.filter"

    def free_unlisted(self, keep: int = 0) -> None:
        super().free_unlisted(keep)
        if not self.was_removed():
            wanted = set(map(self._filter_path, self._listed_tokens() | {keep}))
            for path in set(self._directory.glob("*.filter")) - wanted:
                with contextlib.suppress(OSError):
                    path.unlink()

    def was_removed(self) -> bool:
        try:
            return identity_of((self._directory / "ledger").stat()) != self._ledger_identity
        except FileNotFoundError:
            return True
        except OSError:  # privileges were dropped, say: the mappings still work
            return False

    def has_other_users(self) -> bool:
        return locks.held_by_others(self._lock_file, locks.IN_USE)

    def unseal(self, policy: SizingPolicy, data_file: os.stat_result) -> None:
        """Raise unless the files are as they were sealed, and so is the store."""
        ledger = self.ledger
        if not ledger.seal:
            raise FilterFileError("the last process to use them did not close the store")
        if (ledger.stamp, ledger.covered) != (stamp_of(data_file), self._store.newest_id()):
            raise FilterFileError("the store has changed since they were saved")
        if ledger.policy != policy:
            raise FilterFileError("they were built with another error_rate or memory_limit")
        if ledger.seal != self._expected_seal():
            raise FilterFileError("the checksum does not match")
        ledger.seal = 0

    def _seal(self) -> None:
        """Needs no fsync: after a power cut the checksum shows what did not reach the disk."""
        if (data_file := self._store.status()) is None:
            return
        for digest in self.ledger.listings():
            self.ledger.unlist_draft(digest)
        self.free_unlisted()
        self._wait_for_file_clock(data_file)
        self.ledger.stamp = stamp_of(data_file)
        self.ledger.seal = self._expected_seal()

    def _expected_seal(self) -> int:
        listings = self.ledger.listings().items()
        live = (self.open_filter(digest, listed.live) for digest, listed in listings)
        return seal_of(self.ledger, live)

    def _wait_for_file_clock(self, data_file: os.stat_result) -> None:
        """File times are coarse: wait until a change to the data file would show in them."""
        descriptor = self._lock_file.fileno()
        while True:
            os.utime(descriptor)
            if os.fstat(descriptor).st_ctime_ns != data_file.st_ctime_ns:
                return
            time.sleep(0.001)

    def after_fork(self) -> None:
        super().after_fork()
        self._lock_file.close()  # the locks are the parent's

    def close(self) -> None:
        """The last process to leave seals the files. If it cannot, the next one rebuilds."""
        # The commit lock lets a commit in flight finish. Later ones count as unguarded.
        with contextlib.suppress(OSError, ValueError, BloomguardError), self.commit_lock:
            super().close()
            self.commit_lock.closes_file = True
            if self.commit_lock.is_nested():
                return  # a signal handler or the collector has interrupted work on the files
            with locks.directory_lock(self._directory):
                locks.unlock(self._lock_file, locks.IN_USE)
                if not (self.has_other_users() or self.was_removed()):
                    self._seal()
        super().close()
