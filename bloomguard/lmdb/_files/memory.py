"""Maps files without keeping their descriptors, and finds the mappings that LMDB made."""

import ctypes
import mmap
import os
import sys
from pathlib import Path
from typing import NamedTuple

from bloomguard.lmdb._files.failures import Attempt

IS_LINUX = sys.platform == "linux"
_MAP_FIXED = 0x10

if IS_LINUX:
    _libc = ctypes.CDLL(None, use_errno=True)
    _libc.mmap.restype = ctypes.c_void_p
    _libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    _libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


def address_of(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def private_memory(size: int) -> mmap.mmap:
    """Zeros. A fork gets a copy."""
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)


def map_file(descriptor: int, size: int, *, writable: bool) -> mmap.mmap:
    """The mapping keeps the descriptor's open-file-description locks after it is closed.

    The mmap module would keep a duplicate of the descriptor, so the file is mapped over
    anonymous memory, which that module then owns and unmaps.
    """
    if not IS_LINUX:
        access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
        return mmap.mmap(descriptor, size, access=access)
    memory = private_memory(size)
    address, protection = address_of(memory), mmap.PROT_READ | (mmap.PROT_WRITE * writable)
    if (
        _libc.mmap(address, size, protection, mmap.MAP_SHARED | _MAP_FIXED, descriptor, 0)
        != address
    ):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return memory


class Region(NamedTuple):
    """A line of /proc/PID/maps."""

    address: int
    size: int
    device: bytes
    inode: int
    path: bytes

    def advise(self, advice: int) -> None:
        _libc.madvise(self.address, self.size, advice)

    def view(self) -> memoryview:
        """Only while whoever mapped it is kept from unmapping it."""
        return memoryview((ctypes.c_char * self.size).from_address(self.address)).cast("B")


def _regions(pid: str, inode: int) -> list[Region]:
    regions, wanted = [], b" %d " % inode
    with Attempt(), open(f"/proc/{pid}/maps", "rb") as lines:  # it may be gone, or not ours
        for fields in [line.rstrip(b"\n").split(maxsplit=5) for line in lines if wanted in line]:
            start, end = [int(address, 16) for address in fields[0].split(b"-")]
            regions.append(Region(start, end - start, fields[3], int(fields[4]), fields[-1]))
    return [region for region in regions if region.inode == inode]


def own_regions(path: Path) -> list[Region]:
    """Where this process has the file mapped. Empty if that cannot be told."""
    with Attempt():
        name = bytes(path.resolve())
        return [region for region in _regions("self", path.stat().st_ino) if region.path == name]
    return []


def is_mapped_elsewhere(path: Path) -> bool:
    """Whether another process that we may inspect has mapped a file that this one has mapped."""
    for ours in own_regions(path)[:1]:
        for pid in set(filter(str.isdigit, os.listdir("/proc"))) - {os.readlink("/proc/self")}:
            if ours.device in [region.device for region in _regions(pid, ours.inode)]:
                return True
    return False
