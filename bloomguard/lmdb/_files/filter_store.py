"""A store's ledger, filters and locks. This kind is in one process's memory; see shared.py."""

import contextlib
import secrets
from collections.abc import Iterator

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard._runtime import clock
from bloomguard._runtime.threads import Lock
from bloomguard._runtime.waiting import BusyError
from bloomguard.filter._sizing import Shape
from bloomguard.lmdb._files.commit_lock import CommitLock
from bloomguard.lmdb._files.filter_file import HEADER_BYTES, FilterFile, filter_header
from bloomguard.lmdb._files.ledger import LEDGER_BYTES, VERSION, Identity, Ledger, ledger_header
from bloomguard.lmdb._files.memory import private_memory

CLOSED = "the environment is closed"


def new_token() -> int:
    return secrets.randbits(64) | 1


class FilterStore:
    """To a process with its own filter store, all other writers look unguarded. That is safe."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.commit_lock = CommitLock(ledger)
        self.joined_at = clock.now()
        self._build_lock = Lock()
        self._filters: dict[int, FilterFile] = {}

    @staticmethod
    def in_memory(identity: Identity, policy: SizingPolicy) -> "FilterStore":
        memory = private_memory(LEDGER_BYTES[VERSION])
        memory.write(ledger_header(identity, policy))
        files = FilterStore(Ledger(memory))
        files.commit_lock.reset()
        return files

    @contextlib.contextmanager
    def build_lock(self) -> Iterator[None]:
        """Raises BusyError at once if it is held."""
        if (lock := self._build_lock).locked():
            raise BusyError("another thread is building a filter")
        with lock:
            yield

    def is_building(self, digest: bytes) -> bool:
        """A builder that was killed leaves its draft listed, but not its lock held."""
        return bool(self.ledger.listed(digest).draft) and self._is_build_locked()

    def _is_build_locked(self) -> bool:
        return self._build_lock.locked()

    def create_filter(self, digest: bytes, shape: Shape, key_width: int) -> FilterFile:
        """An empty filter that is not listed yet. Needs the build lock."""
        memory = private_memory(HEADER_BYTES + shape.nbytes)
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
        raise FilterFileError("the filter has been freed")

    def free_unlisted(self, keep: int = 0) -> None:
        """Needs the build lock."""
        self._unmap_all_but(self._listed_tokens() | {keep})

    def _listed_tokens(self) -> set[int]:
        return {token for listing in self.ledger.listings().values() for token in listing}

    def _unmap_all_but(self, tokens: set[int]) -> None:
        for token in set(self._filters) - tokens:
            self._filters.pop(token, None)

    def is_usable(self) -> bool:
        return not self.commit_lock.refusal

    def was_removed(self) -> bool:
        """Whether a process that opens the store now would get other files, or none."""
        return False

    def after_fork(self) -> None:
        """The child has a copy of its own, which another thread may have left locked."""
        self._build_lock = Lock()
        self.commit_lock.reset()

    def close(self) -> None:
        self.commit_lock.refusal = CLOSED
        self._filters.clear()
