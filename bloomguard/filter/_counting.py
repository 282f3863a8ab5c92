"""The counting Bloom filter."""

from collections.abc import Iterable

from bitarray import bitarray

from bloomguard._runtime.threads import Lock
from bloomguard.filter._base import BaseFilter
from bloomguard.filter._format import Layout
from bloomguard.filter._kernel import positions
from bloomguard.filter._keys import Key, many_keys
from bloomguard.filter._sizing import Shape

_SATURATED = 15


class CountingBloomFilter(BaseFilter):
    """A Bloom filter that can remove keys, at four times the memory.

    Its arguments, keys and errors are those of `BloomFilter`. It has a four-bit counter in place of
    each bit. A counter that reaches 15 stays there, as it has lost count.
    """

    _layout = Layout.CountingBloomFilter

    def _adopt(self, shape: Shape, seed: int, bits: bitarray) -> None:
        self._shape, self._seed, self._bits = shape, seed, bits
        self._counter_pairs = memoryview(bits)
        self._lock = Lock()

    def _occupied(self) -> bitarray:
        return self._bits[0::4] | self._bits[1::4] | self._bits[2::4] | self._bits[3::4]

    def add(self, key: Key, /) -> None:
        """Add a key. Adding it twice takes two removals."""
        with self._lock:
            self._step(self._positions(key), +1)

    def update(self, keys: Iterable[Key], /) -> None:
        """Add every key."""
        for key in many_keys(keys):
            self.add(key)

    def remove(self, key: Key, /) -> None:
        """Remove a key that was added. Raises KeyError if it is definitely absent.

        Removing a false positive, which was never added, can make other keys look absent.
        """
        with self._lock:
            if key not in self:
                raise KeyError(key)
            self._step(self._positions(key), -1)

    def clear(self) -> None:
        """Remove every key."""
        with self._lock:
            super().clear()

    def __contains__(self, key: Key, /) -> bool:
        return all(map(self._count, self._positions(key)))

    def contains_many(self, keys: Iterable[Key], /) -> list[bool]:
        """For each key, False if it is definitely absent and True if it may be present."""
        return [key in self for key in many_keys(keys)]

    def _positions(self, key: Key) -> set[int]:
        return set(positions(key, self._seed, self._shape.blocks, self._shape.probes))

    def _count(self, position: int) -> int:
        return self._counter_pairs[position // 2] >> position % 2 * 4 & _SATURATED

    def _step(self, counters: set[int], by: int) -> None:
        for position in counters:
            if self._count(position) != _SATURATED:
                self._counter_pairs[position // 2] += by << position % 2 * 4
