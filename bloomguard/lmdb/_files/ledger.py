"""The ledger: the shared bytes that say which filters are in use and which commits they cover.

docs/lmdb-internals.md gives the layout. Each change that matters is one aligned 8-byte store,
so a process that is killed leaves no half-written state.
"""

import hashlib
import mmap
import struct
from typing import NamedTuple

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, FilterFileError

MAX_DATABASES = 1020
LEDGER_BYTES = 32768

_MAGIC = b"BLOOMLDG"
_VERSION = 1
_HEADER = struct.Struct("=8sI4xQQdQ")  # magic, version, device, inode, error rate, memory limit
_STAMP = struct.Struct("=Qqq")  # the data file's size, mtime and ctime when it was sealed
_FIRST_SLOT = 128
_SLOT_BYTES = 32  # digest of the name, live token, draft token
_DIGEST_BYTES = 16

# Positions of 8-byte words.
_SEAL = 9
COVERED = 10
GENERATION = 11

Identity = tuple[int, int]
Stamp = tuple[int, int, int]


class Listing(NamedTuple):
    """The tokens of a database's filters. Zero means none."""

    live: int
    draft: int


def digest_of(name: bytes | None) -> bytes:
    """What stands for a database in the shared files. The main one has no name."""
    spelled = b"" if name is None else b"/" + name
    return hashlib.sha256(spelled).digest()[:_DIGEST_BYTES]


def ledger_header(identity: Identity, policy: SizingPolicy) -> bytes:
    return _HEADER.pack(_MAGIC, _VERSION, *identity, policy.error_rate, policy.memory_limit or 0)


class Ledger:
    """Anyone may read. Whoever changes it holds the commit lock."""

    def __init__(self, memory: mmap.mmap) -> None:
        if len(memory) != LEDGER_BYTES:
            raise FilterFileError("the ledger has the wrong size")
        magic, version, device, inode, error_rate, memory_limit = _HEADER.unpack_from(memory)
        if magic != _MAGIC:
            raise FilterFileError("the ledger's magic number is wrong")
        if version != _VERSION:
            raise FilterFileError(f"the ledger has format version {version}, unknown here")
        try:
            self.policy = SizingPolicy(error_rate, memory_limit or None)
        except ValueError:
            raise FilterFileError("the ledger's options are impossible") from None
        self.identity: Identity = (device, inode)
        self.memory = memory
        self.words = memoryview(memory).cast("Q")

    @property
    def covered(self) -> int:
        """The last transaction id whose keys are in the listed filters."""
        return self.words[COVERED]

    @covered.setter
    def covered(self, txn_id: int) -> None:
        self.words[COVERED] = txn_id

    @property
    def generation(self) -> int:
        """Moves whenever a filter is listed or unlisted."""
        return self.words[GENERATION]

    def live_word(self, digest: bytes) -> int | None:
        """The position of a database's live token. Its draft token is the next word."""
        start = self.memory.find(digest, _FIRST_SLOT)
        return None if start < 0 else (start + _DIGEST_BYTES) // 8

    def listed(self, digest: bytes) -> Listing:
        word = self.live_word(digest)
        return Listing(self.words[word], self.words[word + 1]) if word else Listing(0, 0)

    def listings(self) -> dict[bytes, Listing]:
        slots = struct.iter_unpack("=16sQQ", self.memory[_FIRST_SLOT:])
        return {digest: Listing(live, draft) for digest, live, draft in slots if live or draft}

    def list_draft(self, digest: bytes, token: int) -> None:
        word = self.live_word(digest) or self._claim_slot(digest)
        self.words[GENERATION] += 1
        self.words[word + 1] = token

    def promote_draft(self, digest: bytes) -> None:
        if word := self.live_word(digest):
            self.words[word] = self.words[word + 1]
            self.words[word + 1] = 0
            self.words[GENERATION] += 1

    def unlist_draft(self, digest: bytes) -> None:
        if word := self.live_word(digest):
            self.words[word + 1] = 0

    def unlist(self, digest: bytes) -> None:
        if word := self.live_word(digest):
            self.words[word] = self.words[word + 1] = 0
            self.words[GENERATION] += 1

    def unlist_all(self) -> None:
        for digest in self.listings():
            self.unlist(digest)
        self.words[GENERATION] += 1

    def _claim_slot(self, digest: bytes) -> int:
        for start in range(_FIRST_SLOT, LEDGER_BYTES, _SLOT_BYTES):
            word = (start + _DIGEST_BYTES) // 8
            if not (self.words[word] or self.words[word + 1]):
                self.memory[start : start + _DIGEST_BYTES] = digest
                return word
        raise BloomguardError(f"a store can have filters for {MAX_DATABASES} databases at most")

    @property
    def stamp(self) -> Stamp:
        return _STAMP.unpack_from(self.memory, _HEADER.size)

    @stamp.setter
    def stamp(self, stamp: Stamp) -> None:
        _STAMP.pack_into(self.memory, _HEADER.size, *stamp)

    @property
    def seal(self) -> int:
        """Zero while the files are in use, and after a crash."""
        return self.words[_SEAL]

    @seal.setter
    def seal(self, seal: int) -> None:
        self.words[_SEAL] = seal

    def sealed_bytes(self) -> bytes:
        """All of the ledger but the seal."""
        return self.memory[: _SEAL * 8] + self.memory[(_SEAL + 1) * 8 :]
