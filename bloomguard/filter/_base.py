"""What the plain and the counting filter share: shape, estimates, copying and saving."""

import os
import secrets
from typing import Any, ClassVar, Self

from bitarray import bitarray

from bloomguard.filter import _format
from bloomguard.filter._memory import zeroed_bits
from bloomguard.filter._sizing import BLOCK_BITS, Shape, estimate_keys, shape_for

_BLOCKS_TO_SAMPLE = 8192
_DEFAULT_SEED = 0  # the same in every process and release, so that new filters can be united


def random_seed() -> int:
    """For a guard's filter: nobody can then work out absent keys that it will let through."""
    return secrets.randbits(32)


class BaseFilter:
    __slots__ = ()

    _layout: ClassVar[_format.Layout]
    _shape: Shape
    _seed: int
    _bits: bitarray

    def __init__(self, capacity: int, error_rate: float = 0.01, *, seed: int | None = None) -> None:
        shape = shape_for(capacity, error_rate)
        if seed is None:
            seed = _DEFAULT_SEED
        elif not isinstance(seed, int) or not 0 <= seed < 2**32:
            raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}")
        self._adopt(shape, seed, zeroed_bits(self._layout.nbytes(shape)))

    @classmethod
    def _over(cls, shape: Shape, seed: int, bits: bitarray) -> Self:
        """A filter on existing bits, which it does not copy."""
        made = cls.__new__(cls)
        made._adopt(shape, seed, bits)
        return made

    def _adopt(self, shape: Shape, seed: int, bits: bitarray) -> None:
        raise NotImplementedError

    def _occupied(self) -> bitarray:
        """One bit for each position: whether a key uses it."""
        raise NotImplementedError

    @property
    def capacity(self) -> int:
        """The number of keys up to which `error_rate` holds."""
        return self._shape.capacity

    @property
    def error_rate(self) -> float:
        """The false-positive rate that was asked for."""
        return self._shape.error_rate

    @property
    def seed(self) -> int:
        """The number that chose the hash function."""
        return self._seed

    @property
    def nbytes(self) -> int:
        """The memory that the filter's bits take, in bytes."""
        return self._bits.nbytes

    def estimated_count(self) -> int:
        """About how many distinct keys the filter holds."""
        return estimate_keys(self._shape, self._occupied().count())

    def false_positive_rate(self) -> float:
        """The chance, now, that an absent key is reported as present."""
        occupied = self._occupied()
        stride = BLOCK_BITS * max(1, self._shape.blocks // _BLOCKS_TO_SAMPLE)
        starts = range(0, len(occupied), stride)
        fills = (occupied.count(1, start, start + BLOCK_BITS) / BLOCK_BITS for start in starts)
        return sum(fill**self._shape.probes for fill in fills) / len(starts)

    def clear(self) -> None:
        """Remove every key."""
        self._bits.setall(0)

    def copy(self) -> Self:
        """An independent filter with the same keys."""
        bits = zeroed_bits(self.nbytes)
        bits |= self._bits
        return self._over(self._shape, self._seed, bits)

    def _contents(self) -> _format.Contents:
        count = self.estimated_count()
        return _format.Contents(self._layout, self._shape, self._seed, count, self._bits)

    def to_bytes(self) -> bytes:
        """The bytes that `save` would write, for `from_bytes`."""
        return _format.encode(self._contents())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read the result of `to_bytes`. Raises FilterFileError if it is damaged or cut short."""
        saved = _format.decode(data, cls._layout)
        return cls._over(saved.shape, saved.seed, saved.bits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to `path`, replacing any file atomically. Raises OSError on failure."""
        _format.save(path, self._contents())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote.

        It raises FilterFileError if the file is damaged or holds the other class of filter, and
        OSError if it cannot be read.
        """
        saved = _format.load(path, cls._layout)
        return cls._over(saved.shape, saved.seed, saved.bits)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseFilter):
            return NotImplemented
        return (self._shape, self._seed, self._bits) == (other._shape, other._seed, other._bits)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.capacity}, error_rate={self.error_rate})"
