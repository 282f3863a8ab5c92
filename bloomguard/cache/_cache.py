"""The cache. Values are serialized outside transactions, since that can run any code."""

import math
import os
import pickle
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol, Self, TypeVar

import lmdb

from bloomguard._common.protocol import BaseGuard
from bloomguard._errors import BloomguardError
from bloomguard._runtime import clock
from bloomguard._runtime.waiting import can_switch, sleep
from bloomguard.cache import _directory, _files
from bloomguard.cache._directory import NoRoomError, Work
from bloomguard.cache._guard import CacheGuard
from bloomguard.cache._keys import LONGEST, Key, encode
from bloomguard.cache._memoize import memoized
from bloomguard.cache._state import FIRST_VALID
from bloomguard.cache._tables import HEADER, NEVER, Entry, Tables, wall_clock
from bloomguard.lmdb._api.transaction import Transaction

T = TypeVar("T")
K = TypeVar("K", bound=Key)
F = TypeVar("F", bound=Callable[..., Any])

_SMALLEST_LIMIT = 2**20
_SHARE_FOR_ENTRIES = 7 / 8  # of the limit; the rest is for the filter and for free pages
_BYTES_IN_A_BATCH = 2**16
_BYTES_BESIDE_A_VALUE = 256
_BYTES_UNMEASURED = 2**12
_MISSING = object()
_read_header, _HEADER_BYTES = HEADER.unpack_from, HEADER.size


class ValueTooLargeError(BloomguardError, ValueError):
    """A value is larger than half of the cache's `size_limit`. Nothing was changed."""


class Serializer(Protocol):
    """What turns a cache's values into bytes and back, such as the modules `pickle` and `json`."""

    def dumps(self, value: Any, /) -> bytes | str:
        """What to store for `value`. Text is stored as UTF-8."""

    def loads(self, data: bytes, /) -> Any:
        """The value for what was stored. It always gets bytes."""


@dataclass(frozen=True, kw_only=True)
class CacheStats:
    """What `Cache.stats()` returns."""

    entries: int  # includes expired ones, until they are removed
    used_bytes: int  # the size of the pages that hold the entries
    file_bytes: int  # the size of the store's and the filter's files
    hits: int  # keys that this Cache object found for `get`, `get_many`, `[]` and `memoize`
    misses: int  # keys that it did not find for them


class Cache:
    """A cache on local disk, which any number of threads and processes can share.

    directory: where its files go. It is created if need be.
    size_limit: about the most bytes that the files take. Beyond that, expired entries are removed,
        and then the oldest. It must be at least 2**20, or ValueError is raised.
    serializer: an object with `dumps` and `loads`. With the default, pickle, whoever can write to
        the directory can run code in your process, so a new directory is private to its owner.

    A key is a str, bytes, an int or a tuple of these; any other raises TypeError. `expire` is in
    seconds, and None means never. Storing a value of more than half of `size_limit` raises
    ValueTooLargeError. Opening a cache in the format of a later release raises BloomguardError.

    `cache[key]`, `cache[key] = value`, `del cache[key]`, `key in cache` and `len(cache)` work as
    they do for a dict. A `with` block closes the cache at its end.
    """

    __iter__ = None  # long keys are kept only as hashes

    def __init__(
        self,
        directory: str | os.PathLike[str],
        size_limit: int = 2**30,
        *,
        serializer: Serializer = pickle,
    ) -> None:
        if not (isinstance(size_limit, int | float) and _SMALLEST_LIMIT <= size_limit < math.inf):
            raise ValueError(f"size_limit must be at least 2**20 bytes, not {size_limit!r}")
        if not isinstance(directory, str | os.PathLike) or directory == "":
            raise TypeError(f"a cache needs the path of a directory, not {directory!r}")
        self.directory = os.path.realpath(os.path.expanduser(directory))
        self.size_limit = int(size_limit)
        self._budget = int(size_limit * _SHARE_FOR_ENTRIES)
        self._dumps, self._loads = serializer.dumps, serializer.loads
        self._hits = self._misses = 0
        self._unmeasured = _BYTES_UNMEASURED
        self._shared = _directory.join(self.directory, self, self.size_limit)

    def get(self, key: Key, default: Any = None) -> Any:
        """The value of `key`, or `default`. A miss is usually answered from memory."""
        tables = self._shared.tables or self._shared.open()
        try:
            encoded = key.encode() if type(key) is str and len(key) <= LONGEST else encode(key)
            record = tables.env.get(encoded, None, tables.entries)
        except (lmdb.Error, UnicodeEncodeError):  # an odd key, or the store must be opened again
            return self._get_slowly(encode(key), default)
        if clock.now() >= self._shared.next_look:  # the files may have been replaced
            return self._get_slowly(encoded, default)
        if record is None:
            self._misses += 1
            return default
        expires, number, pieces = _read_header(record)
        if (
            pieces
            or number < tables.state.words[FIRST_VALID]
            or (expires != NEVER and expires <= wall_clock())
        ):
            return self._get_slowly(encoded, default)
        self._hits += 1
        return self._loads(record[_HEADER_BYTES:])

    def _get_slowly(self, key: bytes, default: Any) -> Any:
        if (entry := self._shared.read(lambda tables, txn: tables.get(txn, key))) is None:
            self._misses += 1
            return default
        self._hits += 1
        return self._loads(entry.value)

    def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """A dict of those of the keys that are there, with their values."""
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes several keys: use get for one")
        return {key: value for key in keys if (value := self.get(key, _MISSING)) is not _MISSING}

    def set(self, key: Key, value: Any, expire: float | None = None) -> bool:
        """Store `value`, for `expire` seconds if given, and return True.

        If the disk has no room for it, this removes the key's old value and returns False.
        """
        encoded, data, expires = encode(key), self._serialize(value), _expiry(expire)
        try:
            return self._store(lambda t, txn: t.put(txn, encoded, data, expires), len(data))
        except NoRoomError:
            self.delete(key)  # its old value is no longer right
            return False

    def set_many(self, items: Mapping[K, Any], expire: float | None = None) -> list[K]:
        """Store them all, many to a commit. Returns the keys that the disk had no room for."""
        expires, failed = _expiry(expire), []
        entries = [(key, encode(key), self._serialize(value)) for key, value in items.items()]
        for batch, size in _batches(entries):

            def put_all(tables: Tables, txn: Transaction, batch: Any = batch) -> None:
                for _, encoded, data in batch:
                    tables.put(txn, encoded, data, expires)

            try:
                self._store(put_all, size)
            except NoRoomError:
                failed += [key for key, _, _ in batch]
        for key in failed:
            self.delete(key)
        return failed

    def add(self, key: Key, value: Any, expire: float | None = None) -> bool:
        """Store `value` only if `key` is absent, atomically. Returns whether it was stored."""
        encoded, data, expires = encode(key), self._serialize(value), _expiry(expire)

        def put_if_absent(tables: Tables, txn: Transaction) -> bool:
            return not tables.has(txn, encoded) and tables.put(txn, encoded, data, expires)

        try:
            # Looking first keeps it from evicting the very entry that should make it fail.
            return key not in self and self._store(put_if_absent, len(data))
        except NoRoomError:
            return False

    def incr(self, key: Key, delta: float = 1, default: float | None = 0) -> Any:
        """Add `delta` to the key's value atomically, keep its expiry, and return the sum.

        An absent key counts as `default`, or raises KeyError if that is None. It raises
        BloomguardError if the disk has no room.
        """
        encoded = encode(key)

        def add_delta(tables: Tables, txn: Transaction) -> Any:
            entry = tables.get(txn, encoded)
            if entry is None and default is None:
                raise KeyError(key)
            total = (self._loads(entry.value) if entry else default) + delta  # type: ignore[operator]
            tables.put(txn, encoded, self._serialize(total), entry.expires if entry else NEVER)
            return total

        return self._store(add_delta, 0)

    def decr(self, key: Key, delta: float = 1, default: float | None = 0) -> Any:
        """Like `incr`, but it subtracts."""
        return self.incr(key, -delta, default)

    def touch(self, key: Key, expire: float | None = None) -> bool:
        """Have `key` expire in `expire` seconds, or never. Returns whether it is there."""
        encoded, expires = encode(key), _expiry(expire)
        return self._invalidate(lambda tables, txn: tables.touch(txn, encoded, expires), False)

    def delete(self, key: Key) -> bool:
        """Remove `key`. Returns whether it was there."""
        encoded = encode(key)
        return self._invalidate(lambda tables, txn: tables.remove(txn, encoded), True)

    def pop(self, key: Key, default: Any = None) -> Any:
        """Remove `key` and return its value, atomically, or return `default`."""
        encoded = encode(key)

        def take(tables: Tables, txn: Transaction) -> Entry | None:
            entry = tables.get(txn, encoded)
            tables.remove(txn, encoded)
            return entry

        entry = self._invalidate(take, None)
        return default if entry is None else self._loads(entry.value)

    def _store(self, work: Work[T], size: int) -> T:
        """Measuring the store takes a tenth of a write, so small values share one measurement."""
        self._unmeasured += size + _BYTES_BESIDE_A_VALUE
        if self._unmeasured < _BYTES_UNMEASURED:
            return self._shared.write(work)
        self._unmeasured = 0
        return self._shared.write(work, self._budget - size)

    def _invalidate(self, work: Work[T], otherwise: T) -> T:
        """With no room even for that, every entry is given up, so that none is out of date."""
        try:
            return self._shared.write(work)
        except NoRoomError:
            self._shared.write(Tables.void_all)
            return otherwise

    def clear(self) -> int:
        """Remove every entry, at one instant for all readers. Returns how many there were."""
        self._shared.write(Tables.void_all)
        return self._repeat(Tables.remove_void)

    def expire(self, now: float | None = None) -> int:
        """Remove the entries that have expired, or will by `now`, a Unix time. Returns how many."""
        moment = wall_clock() if now is None else now
        return self._repeat(lambda tables, txn: tables.remove_dead(txn, moment))

    def _repeat(self, remove_some: Work[int]) -> int:
        total = 0
        try:
            while removed := self._shared.write(remove_some):
                total += removed
                if can_switch():
                    sleep(0, switch=True)
        except NoRoomError:
            pass  # what is left is dead all the same
        return total

    def memoize(
        self,
        name: str | None = None,
        typed: bool = True,
        expire: float | None = None,
        *,
        ignore: Collection[int | str] = (),
    ) -> Callable[[F], F]:
        """A decorator that keeps a function's results for `expire` seconds. It may be async.

        name: what stands for the function in the keys, in place of its module and name. A lambda
            needs one, or TypeError is raised.
        typed: has no effect, since arguments of different types are always told apart.
        ignore: the positions and names of arguments to leave out of the keys.

        The other arguments must be picklable. `function.__cache_key__(*args)` gives a call's key.
        """
        if callable(name):
            raise TypeError("write @cache.memoize(), with the brackets")
        _expiry(expire)

        def put(key: Key, result: Any) -> None:
            self.set(key, result, expire)

        return lambda function: memoized(function, name, ignore, self.get, put)

    def stats(self) -> CacheStats:
        """The cache's size, and this object's hits and misses."""
        entries, used = self._shared.read(lambda t, txn: (t.count(txn), t.bytes_used(txn)))
        return CacheStats(
            entries=entries,
            used_bytes=used,
            file_bytes=_files.bytes_on_disk(self._shared.path),
            hits=self._hits,
            misses=self._misses,
        )

    def compact(self) -> None:
        """Remove expired entries, and shrink the files.

        It raises CompactionError if another process has the cache open, the disk has no room for a
        copy, or the system is not Linux.
        """
        self.expire()
        self.guard.compact()

    @property
    def guard(self) -> BaseGuard:
        """Statistics and maintenance for the filter, whose name is "entries"."""
        return CacheGuard(self._shared)

    def close(self) -> None:
        """Write the entries to disk, and close the files. Any later call opens them again."""
        self._shared.leave(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __contains__(self, key: Key) -> bool:
        encoded = encode(key)
        return self._shared.read(lambda tables, txn: tables.has(txn, encoded))

    def __len__(self) -> int:
        """Expired entries count until they are removed."""
        return self._shared.read(Tables.count)

    def __getitem__(self, key: Key) -> Any:
        if (value := self.get(key, _MISSING)) is _MISSING:
            raise KeyError(key)
        return value

    def __setitem__(self, key: Key, value: Any) -> None:
        self.set(key, value)

    def __delitem__(self, key: Key) -> None:
        if not self.delete(key):
            raise KeyError(key)

    def __reduce__(self) -> tuple[Any, ...]:
        serializer = SimpleNamespace(dumps=self._dumps, loads=self._loads)  # a module has no pickle
        return _unpickle, (type(self), self.directory, self.size_limit, serializer)

    def _serialize(self, value: Any) -> bytes:
        if isinstance(data := self._dumps(value), str):
            data = data.encode()
        if 2 * len(data) > self.size_limit:
            raise ValueTooLargeError(
                f"a value of {len(data):,} bytes needs a size_limit of twice that, "
                f"but it is {self.size_limit:,}"
            )
        return data


def _unpickle(kind: type[Cache], directory: str, size_limit: int, serializer: Serializer) -> Cache:
    return kind(directory, size_limit, serializer=serializer)


def _expiry(seconds: float | None) -> float:
    if seconds is None:
        return NEVER
    if not isinstance(seconds, int | float) or math.isnan(seconds):
        raise TypeError(f"expire must be a number of seconds or None, not {seconds!r}")
    return max(0.0, wall_clock() + seconds)  # the index cannot sort negative times


def _batches(
    entries: list[tuple[K, bytes, bytes]],
) -> Iterable[tuple[list[tuple[K, bytes, bytes]], int]]:
    """Each comes with about the room that it needs."""
    batch: list[tuple[K, bytes, bytes]] = []
    size = 0
    for entry in entries:
        batch.append(entry)
        if (size := size + len(entry[2]) + _BYTES_BESIDE_A_VALUE) >= _BYTES_IN_A_BATCH:
            yield batch, size
            batch, size = [], 0
    if batch:
        yield batch, size
