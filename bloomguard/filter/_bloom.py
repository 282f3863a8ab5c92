"""The Bloom filter."""

from typing import Self

from bitarray import bitarray

from bloomguard.filter._base import BaseFilter
from bloomguard.filter._format import Layout
from bloomguard.filter._kernel import Kernel
from bloomguard.filter._sizing import Shape


class BloomFilter(BaseFilter, Kernel):
    """A set that can only say "maybe present" or "definitely absent". Threads can share one.

    A key is bytes-like, a str, an int, a UUID or a tuple of these; any other raises TypeError.
    `key in filter` is always true for a key that was added.

    capacity: the number of keys up to which `error_rate` holds, from 1 to 2**48.
    error_rate: the share of absent keys that are reported as present, from 1e-12 to below 1.
    seed: chooses the hash function, from 0 to 2**32 - 1. Without one it is 0.

    It raises ValueError for a value outside those ranges, TypeError if `capacity` or `error_rate`
    has another type, and MemoryError if the filter is too large to allocate.
    """

    __slots__ = ("__weakref__", "_bits", "_seed", "_shape")

    _layout = Layout.BloomFilter

    def _adopt(self, shape: Shape, seed: int, bits: bitarray) -> None:
        Kernel.__init__(self, bits, seed, shape.probes)
        self._shape, self._seed, self._bits = shape, seed, bits

    def _occupied(self) -> bitarray:
        return self._bits

    def union(self, other: "BloomFilter") -> Self:
        """A new filter with the keys of both. `a | b` and `a |= b` work too.

        It raises ValueError unless they have the same capacity, error rate and seed.
        """
        merged = self.copy()
        merged |= other
        return merged

    def __or__(self, other: "BloomFilter") -> Self:
        return self.union(other)

    def __ior__(self, other: "BloomFilter") -> Self:
        self._check_alike(other, "unite")
        self._bits |= other._bits
        return self

    def intersection(self, other: "BloomFilter") -> Self:
        """A new filter with the keys that both have. `a & b` and `a &= b` work too.

        It has more false positives than a filter made from those keys alone. It raises ValueError
        unless they have the same capacity, error rate and seed.
        """
        common = self.copy()
        common &= other
        return common

    def __and__(self, other: "BloomFilter") -> Self:
        return self.intersection(other)

    def __iand__(self, other: "BloomFilter") -> Self:
        self._check_alike(other, "intersect")
        self._bits &= other._bits
        return self

    def _check_alike(self, other: object, verb: str) -> None:
        if not isinstance(other, BloomFilter):
            raise TypeError(f"cannot {verb} a BloomFilter with {type(other).__name__}")
        if self._shape != other._shape:
            raise ValueError(f"cannot {verb} {self!r} with {other!r}: their sizes differ")
        if self._seed != other._seed:
            raise ValueError(
                f"cannot {verb} filters with different seeds: make the second with seed=first.seed"
            )
