"""How many blocks and probes a filter needs.

All of a key's probes fall in one 512-bit block. Blocks fill unevenly, so the textbook formula
gives too few bits: the rate is averaged here over a Poisson number of keys in a block.
"""

import math
import numbers
from dataclasses import dataclass
from functools import lru_cache

BLOCK_BITS = 512
BLOCK_BYTES = BLOCK_BITS // 8
MAX_PROBES = 32
MAX_CAPACITY = 2**48
MIN_ERROR_RATE = 1e-12

_MAX_LOAD = 20_000.0  # keys in a block; by then every bit is set


@dataclass(frozen=True)
class Shape:
    """A filter's dimensions, and what they were chosen for."""

    capacity: int
    error_rate: float
    blocks: int
    probes: int

    @property
    def nbytes(self) -> int:
        return self.blocks * BLOCK_BYTES


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """The size of a filter, from `size_for`, beside that of a textbook's Bloom filter."""

    bits: int  # in the whole filter
    nbytes: int  # the memory that they take
    bits_per_key: float  # for each key of `capacity`
    probes: int  # the bits that each key sets
    expected_rate: float  # of false positives, once the filter holds `capacity` keys
    textbook_bits: int  # the textbook's m, which is a little smaller than `bits`
    textbook_probes: int  # its k
    textbook_rate: float  # its p


def size_for(capacity: int, error_rate: float = 0.01) -> Sizing:
    """What `BloomFilter(capacity, error_rate)` would take, without making one.

    It raises TypeError or ValueError for the same arguments as `BloomFilter` does.
    """
    shape = shape_for(capacity, error_rate)
    m = math.ceil(-capacity * math.log(error_rate) / math.log(2) ** 2)
    k = max(1, round(m / capacity * math.log(2)))
    return Sizing(
        bits=shape.blocks * BLOCK_BITS,
        nbytes=shape.nbytes,
        bits_per_key=shape.blocks * BLOCK_BITS / capacity,
        probes=shape.probes,
        expected_rate=expected_rate(shape, capacity),
        textbook_bits=m,
        textbook_probes=k,
        textbook_rate=(1 - math.exp(-k * capacity / m)) ** k,
    )


def shape_for(capacity: int, error_rate: float) -> Shape:
    """The smallest shape that keeps `error_rate` at `capacity` keys."""
    if isinstance(capacity, bool) or not isinstance(capacity, numbers.Integral):
        raise TypeError(f"capacity must be a whole number of keys, not {capacity!r}")
    if not 1 <= capacity <= MAX_CAPACITY:
        raise ValueError(f"capacity must be from 1 to 2**48, not {capacity!r}")
    check_error_rate(error_rate)
    return _smallest_shape(int(capacity), float(error_rate))


def shape_within(capacity: int, nbytes: int) -> Shape:
    """The most accurate shape for `capacity` keys that fits in `nbytes`."""
    blocks = nbytes // BLOCK_BYTES
    rate, probes = min((_rate(capacity / blocks, k)[0], k) for k in range(1, MAX_PROBES + 1))
    return Shape(capacity, min(max(rate, MIN_ERROR_RATE), 1.0), blocks, probes)


def check_error_rate(error_rate: float) -> None:
    if isinstance(error_rate, bool) or not isinstance(error_rate, numbers.Real):
        raise TypeError(f"error_rate must be a number such as 0.01, not {error_rate!r}")
    if not MIN_ERROR_RATE <= error_rate < 1:
        raise ValueError(f"error_rate must be at least 1e-12 and below 1, not {error_rate!r}")


def expected_rate(shape: Shape, keys: int) -> float:
    """The false-positive rate of a filter of this shape that holds `keys` keys."""
    return _rate(keys / shape.blocks, shape.probes)[0] if keys else 0.0


def estimate_keys(shape: Shape, bits_set: int) -> int:
    """How many distinct keys it takes to set `bits_set` bits."""
    total = shape.blocks * BLOCK_BITS
    clear_share = max(total - bits_set, 0.5) / total  # a full filter still gets a finite answer
    set_by_one_key = 1 - (1 - 1 / BLOCK_BITS) ** shape.probes
    return round(-math.log(clear_share) / set_by_one_key * shape.blocks)


@lru_cache(maxsize=256)
def _smallest_shape(capacity: int, error_rate: float) -> Shape:
    load, probes = _densest_load(error_rate)
    blocks = math.ceil(capacity / load)
    while True:
        # With few blocks the rate depends on the seed's luck: leave room for a very bad one.
        mean, deviation = _rate(capacity / blocks, probes)
        if mean + 5 * deviation / math.sqrt(blocks) <= 1.1 * error_rate:
            return Shape(capacity, error_rate, blocks, probes)
        blocks += 1 + blocks // 200


@lru_cache(maxsize=64)
def _densest_load(error_rate: float) -> tuple[float, int]:
    """The most keys a block can average at this rate, and the number of probes that allows it."""
    best = (0.0, 0)
    for probes in range(1, MAX_PROBES + 1):
        low, high = 0.0, min(_MAX_LOAD, -BLOCK_BITS * math.log(1 - error_rate ** (1 / probes)))
        for _ in range(16):
            middle = (low + high) / 2
            if _rate(middle, probes)[0] <= error_rate:
                low = middle
            else:
                high = middle
        if low < best[0]:
            break
        best = (low, probes)
    return best


def _rate(load: float, probes: int) -> tuple[float, float]:
    """The mean and the standard deviation of a block's rate, at `load` keys a block."""
    if load > _MAX_LOAD:
        return 1.0, 0.0
    reach = 10 * math.sqrt(load) + 20
    mean = square = covariance = 0.0
    for keys in range(max(1, int(load - reach)), int(load + reach)):
        weight = math.exp(keys * math.log(load) - load - math.lgamma(keys + 1))
        rate = _fill_moment(keys * probes, probes)
        mean += weight * rate
        square += weight * _fill_moment(keys * probes, 2 * probes)
        covariance += weight * rate * (keys - load)
    # The total is fixed, so a fuller block means an emptier one: that part of the spread cancels.
    variance = square - mean**2 - covariance**2 / load
    return mean, math.sqrt(max(variance, 0.0))


def _fill_moment(throws: int, power: int) -> float:
    """The mean of (share of bits set) ** power, after setting `throws` random bits of a block."""
    one_clear = (1 - 1 / BLOCK_BITS) ** throws
    two_clear = (1 - 2 / BLOCK_BITS) ** throws
    fill = 1 - one_clear
    variance = (one_clear + (BLOCK_BITS - 1) * two_clear) / BLOCK_BITS - one_clear**2
    return min(1.0, fill**power * math.exp(power * (power - 1) / 2 * variance / fill**2))
