"""Locks between processes, on single bytes of a file. They end with their process.

They are open-file-description locks. Classic POSIX ones would be dropped whenever anything in
the process, a backup for instance, closed another descriptor of the file.
"""

import contextlib
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from bloomguard._errors import BloomguardError

CAN_SHARE = sys.platform == "linux"
if CAN_SHARE:
    import fcntl

IN_USE, COMMIT, BUILD = range(3)  # bytes of the ledger
HAS_STORE_OPEN = 2**62  # a byte of the data file, far from any that a program would lock


def _request(kind: int, byte: int) -> bytes:
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, byte, 1, 0)


def share(file: BinaryIO, byte: int) -> None:
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _request(fcntl.F_RDLCK, byte))


def unlock(file: BinaryIO, byte: int) -> None:
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _request(fcntl.F_UNLCK, byte))


def held_by_others(file: BinaryIO, byte: int) -> bool:
    holder = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _request(fcntl.F_WRLCK, byte))
    return bool(struct.unpack_from("h", holder)[0] != fcntl.F_UNLCK)


@contextlib.contextmanager
def directory_lock(directory: Path) -> Iterator[None]:
    """Lets one process at a time start or stop using the files in `directory`."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough if a fork has a copy
        os.close(descriptor)


class Mutex:
    """A re-entrant lock among threads and, given a file, among processes."""

    def __init__(self, file: BinaryIO | None, byte: int) -> None:
        self._file, self._byte = file, byte
        self._threads = threading.RLock()
        self._depth = 0
        self.refusal = ""  # once set, every attempt raises it
        self.closes_file = False  # at the last release
        if file:
            self._lock = _request(fcntl.F_WRLCK, byte)
            self._unlock = _request(fcntl.F_UNLCK, byte)

    def acquire(self, *, wait: bool = True) -> bool:
        self._check()  # before waiting, too: after a fork the holder may no longer exist
        if not self._threads.acquire(wait):
            return False
        self._depth += 1
        try:
            self._check()
            if self._file:  # also when nested: a signal handler can run during the outer wait
                command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
                fcntl.fcntl(self._file, command, self._lock)
        except BaseException as error:
            self.release()
            if isinstance(error, BlockingIOError):
                return False
            raise
        return True

    def release(self, *_exception: object) -> None:
        try:
            self._depth -= 1
            if self._file and not self._depth:
                fcntl.fcntl(self._file, fcntl.F_OFD_SETLK, self._unlock)
                if self.closes_file:
                    self._file.close()
        except (OSError, ValueError):  # closed meanwhile, which unlocked it
            pass
        finally:
            self._threads.release()

    __enter__ = acquire
    __exit__ = release

    def run(self, work: Callable[[], None]) -> bool:
        """Call `work` under the lock. False, without calling it, if the lock cannot be had.

        `with` can leak the lock: a signal handler may raise, as Ctrl-C does, on entering any
        Python function, `release` included. Here none is entered on the way out.
        """
        if self.refusal:
            return False
        with self._threads:
            depth = self._depth
            try:
                self._depth = depth + 1
                try:
                    self._check()
                    if self._file:
                        fcntl.fcntl(self._file, fcntl.F_OFD_SETLKW, self._lock)
                except (OSError, ValueError, BloomguardError):
                    return False
                work()
                return True
            finally:
                self._depth = depth
                if self._file and not depth and not self._file.closed:
                    try:  # noqa: SIM105 (`suppress` is a Python function)
                        fcntl.fcntl(self._file, fcntl.F_OFD_SETLK, self._unlock)
                    except OSError:
                        pass
                    if self.closes_file:
                        self._file.close()

    def is_nested(self) -> bool:
        return self._depth > 1

    def is_held(self) -> bool:
        if self.refusal:
            return False
        return bool(self._depth or (self._file and held_by_others(self._file, self._byte)))

    def _check(self) -> None:
        if self.refusal:
            raise BloomguardError(self.refusal)
