"""A store's ledger, filters and locks. This kind is in one process's memory; see shared.py."""

import mmap
import secrets
from typing import BinaryIO

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard.filter._sizing import Shape
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.filter_file import HEADER_BYTES, FilterFile, filter_header
from bloomguard.lmdb._files.ledger import LEDGER_BYTES, Identity, Ledger, ledger_header

CLOSED = "the environment is closed"
FORKED = "this environment was opened before a fork: close it and open it again in this process"


def new_token() -> int:
    return secrets.randbits(64) | 1


class FilterStore:
    """To a process with its own filter store, all other writers look unguarded. That is safe."""

    def __init__(self, ledger: Ledger, lock_file: BinaryIO | None = None) -> None:
        self.ledger = ledger
        self.commit_lock = locks.Mutex(lock_file, locks.COMMIT)
        self.build_lock = locks.Mutex(lock_file, locks.BUILD)
        self._filters: dict[int, FilterFile] = {}

    @staticmethod
    def in_memory(identity: Identity, policy: SizingPolicy) -> "FilterStore":
        memory = mmap.mmap(-1, LEDGER_BYTES)
        memory.write(ledger_header(identity, policy))
        return FilterStore(Ledger(memory))

    def create_filter(self, digest: bytes, shape: Shape, key_width: int) -> FilterFile:
        """An empty filter that is not listed yet. Needs the build lock."""
        memory = mmap.mmap(-1, HEADER_BYTES + shape.nbytes)
        memory.write(filter_header(shape, key_width, new_token(), 0, digest))
        created = FilterFile(memory)
        self._filters[created.token] = created
        return created

    def open_filter(self, digest: bytes, token: int) -> FilterFile:
        bloom = self._filters.get(token) or self._load_filter(token)
        if (bloom.digest, bloom.token) != (digest, token):
            raise FilterFileError("a filter file belongs to another database")
        return bloom

    def _load_filter(self, token: int) -> FilterFile:
        raise FilterFileError("the filter is in another process's memory")

    def free_unlisted(self, keep: int = 0) -> None:
        """Free the filters that are not listed. Needs the build lock."""
        self._unmap_all_but(self._listed_tokens() | {keep})

    def _listed_tokens(self) -> set[int]:
        return {token for listing in self.ledger.listings().values() for token in listing}

    def _unmap_all_but(self, tokens: set[int]) -> None:
        for token in set(self._filters) - tokens:
            self._filters.pop(token, None)

    def is_usable(self) -> bool:
        return not self.commit_lock.refusal

    def is_building(self, digest: bytes) -> bool:
        """A builder that was killed leaves its draft listed, but not its lock held."""
        return bool(self.ledger.listed(digest).draft) and self.build_lock.is_held()

    def was_removed(self) -> bool:
        """Whether a process that opens the store now would get other files."""
        return False

    def has_other_users(self) -> bool:
        return False

    def after_fork(self) -> None:
        """The child may go on reading. Its commits count as unguarded."""
        self._refuse(FORKED)

    def close(self) -> None:
        self._refuse(CLOSED)
        self._filters.clear()

    def _refuse(self, why: str) -> None:
        self.commit_lock.refusal = self.build_lock.refusal = why
