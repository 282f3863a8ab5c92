"""A back end for dogpile.cache.

make_region().configure("bloomguard", arguments={"directory": directory})
"""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

from dogpile.cache.api import NO_VALUE, BytesBackend, CacheMutex

from bloomguard._runtime.waiting import tries
from bloomguard.cache._cache import Cache
from bloomguard.cache._keys import encode
from bloomguard.cache._state import open_private
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.memory import IS_LINUX

__all__ = ["DogpileBackend"]

_SECONDS_BETWEEN_TRIES = 0.005
_AS_THEY_ARE: Any = SimpleNamespace(dumps=bytes, loads=bytes)  # the region serializes


class DogpileBackend(BytesBackend):
    """The back end "bloomguard" for dogpile.cache. Its attribute `cache` is the Cache behind it.

    The arguments are "directory" and optionally "size_limit", as for Cache, and optionally
    "expire", the seconds after which an entry is dropped. Storing a value of more than half of
    "size_limit" raises ValueTooLargeError. On Linux, one process computes a missing value while the
    others wait.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        options = {name: arguments[name] for name in {"directory", "size_limit"} & set(arguments)}
        self._expire = arguments.get("expire")
        self.cache = Cache(**options, serializer=_AS_THEY_ARE)

    def get_mutex(self, key: str) -> CacheMutex | None:
        """Without Linux, dogpile's own lock serves the threads of one process."""
        return _KeyLock(Path(self.cache.directory, "cache.locks"), key) if IS_LINUX else None

    def get_serialized(self, key: str) -> Any:
        return self.cache.get(key, NO_VALUE)

    def get_serialized_multi(self, keys: Iterable[str]) -> Sequence[Any]:
        return [self.cache.get(key, NO_VALUE) for key in keys]

    def set_serialized(self, key: str, value: bytes) -> None:
        self.cache.set(key, value, self._expire)

    def set_serialized_multi(self, mapping: Mapping[str, bytes]) -> None:
        self.cache.set_many(mapping, self._expire)

    def delete(self, key: str) -> None:
        self.cache.delete(key)

    def delete_multi(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.cache.delete(key)


class _KeyLock(CacheMutex):
    """One byte of an empty file. The kernel frees it if its holder dies."""

    _holding: BinaryIO

    def __init__(self, path: Path, key: str) -> None:
        self._path = path
        self._byte = int.from_bytes(hashlib.sha256(encode(key)).digest()[:7])

    def _open(self) -> BinaryIO:
        """Each try has a descriptor of its own, so that the lock excludes threads too."""
        if not os.access(self._path.parent, os.F_OK):
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
        return open_private(self._path)

    def acquire(self, wait: bool = True) -> bool:
        file = self._open()
        try:
            for _ in tries(None if wait else 0, _SECONDS_BETWEEN_TRIES, switch=True):
                if locks.try_exclusive(file, self._byte):
                    self._holding = file
                    return True
        except BaseException:
            file.close()
            raise
        file.close()
        return False

    def release(self) -> None:
        with self._holding as file:
            locks.release(file, self._byte)  # closing is not enough: a fork may share the file

    def locked(self) -> bool:
        with self._open() as file:
            return locks.held_by_others(file, self._byte)
