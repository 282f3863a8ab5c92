"""Locks between processes, on single bytes of a file. They end with their process.

They are open-file-description locks. Classic POSIX ones would be dropped whenever anything in
the process, a backup for instance, closed another descriptor of the file.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

from bloomguard._runtime.waiting import BusyError, tries
from bloomguard.lmdb._files.memory import IS_LINUX

if IS_LINUX:
    import fcntl

IN_USE, JOINING, BUILD = range(3)  # bytes of the ledger
HAS_STORE_OPEN = 2**62  # a byte of the data file, far from any that a program would lock

_SECONDS_BETWEEN_TRIES = 0.001


def _request(kind: int, byte: int) -> bytes:
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, byte, 1, 0)


def share(file: BinaryIO, byte: int) -> None:
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _request(fcntl.F_RDLCK, byte))


def held_by_others(file: BinaryIO, byte: int) -> bool:
    holder = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _request(fcntl.F_WRLCK, byte))
    return bool(struct.unpack_from("h", holder)[0] != fcntl.F_UNLCK)


@contextlib.contextmanager
def exclusive(file: BinaryIO, byte: int, patience: float = 0.0) -> Iterator[None]:
    """Raises BusyError after `patience` seconds."""
    pid = os.getpid()
    try:
        for _ in tries(patience, _SECONDS_BETWEEN_TRIES):
            if try_exclusive(file, byte):
                break
        else:
            raise BusyError("another process is working on the filter files")
        yield
    finally:
        # A fork shares the lock, so closing the file would not be enough, and it must not unlock.
        if os.getpid() == pid and not file.closed:
            release(file, byte)


def release(file: BinaryIO, byte: int) -> None:
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _request(fcntl.F_UNLCK, byte))


def try_exclusive(file: BinaryIO, byte: int) -> bool:
    try:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _request(fcntl.F_WRLCK, byte))
    except BlockingIOError:
        return False
    return True
