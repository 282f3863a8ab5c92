"""The small file that says whether a cache's store can be trusted. docs/cache.md has the layout.

Commits are not synced, so a crash of the operating system can leave the store in any state. The
file is therefore marked dirty on disk before a commit, and clean only once the store is synced. A
store that an earlier boot left dirty is discarded.
"""

import contextlib
import mmap
import os
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from bloomguard._errors import BloomguardError

if sys.platform == "win32":
    raise ImportError("bloomguard.cache does not work on Windows")

import fcntl

VERSION = 1
FIRST_VALID = 6  # the position of an 8-byte word: entries with lower numbers are void

_MAGIC = b"BLOOMCCH"
_FIELDS = struct.Struct("=8sQ16sQQQ")  # magic, version, boot, inode, dirty mark, first valid
_DIRTY = 5
_CLEAN, _MARKED, _MARKED_ON_DISK = range(3)


def boot_id() -> bytes | None:
    with contextlib.suppress(FileNotFoundError, PermissionError):
        return bytes.fromhex(Path("/proc/sys/kernel/random/boot_id").read_text().replace("-", ""))
    return None


def open_private(path: Path) -> BinaryIO:
    """For reading and writing. It is created if need be."""
    flags = os.O_CREAT | os.O_NOFOLLOW
    return open(path, "r+b", 0, opener=lambda name, usual: os.open(name, usual | flags, 0o600))


def lock(file: BinaryIO) -> None:
    """Keeps other processes from opening the cache, until `file` is closed."""
    fcntl.flock(file, fcntl.LOCK_EX)


class State:
    """Whoever changes it holds LMDB's writer lock."""

    def __init__(self, path: Path, discard_store: Callable[[], None]) -> None:
        """Needs the `lock`."""
        with open_private(path) as file:
            found = file.read(_FIELDS.size).ljust(_FIELDS.size, b"\0")
            magic, version, boot, inode, mark, first_valid = _FIELDS.unpack(found)
            if magic == _MAGIC and version > VERSION:
                raise BloomguardError(
                    f"the cache in {path.parent} has format {version}, from a later release: "
                    "upgrade bloomguard, or use another directory"
                )
            # A copy that was made while the cache was in use can be as torn as a crash leaves it.
            here = (boot_id() or bytes(16), os.fstat(file.fileno()).st_ino)
            is_whole = (magic, version) == (_MAGIC, VERSION) and file.tell() == _FIELDS.size
            if not is_whole or (mark != _CLEAN and (boot, inode) != here):
                discard_store()
                mark, first_valid = _MARKED, 0
            if not is_whole or (boot, inode) != here:
                os.pwrite(file.fileno(), _FIELDS.pack(_MAGIC, VERSION, *here, mark, first_valid), 0)
            self._memory = mmap.mmap(file.fileno(), _FIELDS.size)
        self.words = memoryview(self._memory).cast("Q")

    def mark_dirty(self) -> None:
        if self.words[_DIRTY] != _MARKED_ON_DISK:
            self.words[_DIRTY] = _MARKED
            self._memory.flush()
            self.words[_DIRTY] = _MARKED_ON_DISK

    def mark_clean(self) -> None:
        self._memory.flush()  # first, so that no void entry can come back
        self.words[_DIRTY] = _CLEAN
        self._memory.flush()
