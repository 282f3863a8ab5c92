"""The kernel in Python: the reference for _speedups.c, and the fallback where nothing compiles."""

from collections.abc import Iterable

import mmh3
from bitarray import bitarray

from bloomguard.filter._keys import Key, encode_key, many_keys
from bloomguard.filter._sizing import BLOCK_BITS, MAX_PROBES

_MASK64 = 2**64 - 1
_PROBES_PER_WORD = 7  # nine bits each


def positions(key: Key, seed: int, blocks: int, probes: int) -> list[int]:
    """The bits that stand for `key`. One half of the hash picks a block, the other the bits."""
    salt, data = encode_key(key)
    first, word = mmh3.mmh3_x64_128_utupledigest(data, seed ^ salt)
    block_start = (first * blocks >> 64) * BLOCK_BITS
    found = []
    for probe in range(probes):
        slot = probe % _PROBES_PER_WORD
        if probe and not slot:
            word = _mix((word + first) & _MASK64)
        found.append(block_start + (word >> 9 * slot) % BLOCK_BITS)
    return found


def _mix(word: int) -> int:
    """MurmurHash3's 64-bit finaliser."""
    word = (word ^ word >> 33) * 0xFF51AFD7ED558CCD & _MASK64
    word = (word ^ word >> 33) * 0xC4CEB9FE1A85EC53 & _MASK64
    return word ^ word >> 33


class Kernel:
    """Sets and tests keys in a little-endian bitarray of whole blocks."""

    __slots__ = ("__bits", "__dimensions")

    def __init__(self, bits: bitarray, seed: int, probes: int) -> None:
        blocks, spare = divmod(len(bits), BLOCK_BITS)
        if spare or not blocks or not 1 <= probes <= MAX_PROBES:
            raise ValueError("a kernel needs whole 512-bit blocks and 1 to 32 probes")
        self.__bits = bits
        self.__dimensions = (seed, blocks, probes)

    def add(self, key: Key, /) -> None:
        """Add a key."""
        self.__bits[positions(key, *self.__dimensions)] = 1

    def update(self, keys: Iterable[Key], /) -> None:
        """Add every key."""
        for key in many_keys(keys):
            self.add(key)

    def __contains__(self, key: Key, /) -> bool:
        return self.__bits[positions(key, *self.__dimensions)].all()

    def contains_many(self, keys: Iterable[Key], /) -> list[bool]:
        """For each key, False if it is definitely absent and True if it may be present."""
        return [key in self for key in many_keys(keys)]
