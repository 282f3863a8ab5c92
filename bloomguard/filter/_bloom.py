"""The Bloom filter."""

from typing import Self

from bitarray import bitarray

from bloomguard.filter._base import BaseFilter
from bloomguard.filter._format import Layout
from bloomguard.filter._kernel import Kernel
from bloomguard.filter._sizing import Shape


class BloomFilter(BaseFilter, Kernel):
    """A set that can only say "maybe present" or "definitely absent".

    Keys are bytes-like, str, int, UUID, or tuples of these. Up to `capacity` keys, about
    `error_rate` of absent keys are reported as present. A key that was added is never missed.
    """

    __slots__ = ("__weakref__", "_bits", "_seed", "_shape")

    _layout = Layout.BloomFilter

    def _adopt(self, shape: Shape, seed: int, bits: bitarray) -> None:
        Kernel.__init__(self, bits, seed, shape.probes)
        self._shape, self._seed, self._bits = shape, seed, bits

    def _occupied(self) -> bitarray:
        return self._bits

    def union(self, other: "BloomFilter") -> Self:
        """A new filter with the keys of both. They must have the same size and seed."""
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
        """A new filter with the keys that both have. They must have the same size and seed.

        It lets more absent keys through than a filter made from those keys alone.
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
