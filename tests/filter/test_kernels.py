"""The C kernel and its twin set the same bits."""

import importlib.util
import random
import uuid

import pytest
from bitarray import bitarray

from bloomguard.filter import _twin
from tests.support.tools import require


@pytest.fixture
def speedups():
    require(importlib.util.find_spec("bloomguard.filter._speedups"), "the C kernel")
    return importlib.import_module("bloomguard.filter._speedups")


def assorted_keys(rng):
    keys = [rng.randbytes(size) for size in range(70)]
    keys += [
        "".join(rng.choices("aé€😀\udc80"[:n], k=size)) for n in range(1, 6) for size in range(20)
    ]
    keys += [sign * 2**bits + step for sign in (1, -1) for bits in range(70) for step in (-1, 0)]
    keys += [uuid.UUID(int=rng.getrandbits(128)), bytearray(b"abc"), True]
    return keys + [tuple(rng.sample(keys, 3)) for _ in range(10)]


@pytest.mark.parametrize("probes", range(1, 33))
def test_identical_bytes_and_answers(speedups, probes):
    rng = random.Random(probes)
    keys, seed, blocks = assorted_keys(rng), rng.getrandbits(32), rng.randrange(1, 40)
    outcomes = []
    for module in (speedups, _twin):
        bits = bitarray(blocks * 512, endian="little")
        kernel = module.Kernel(bits, seed, probes)
        kernel.update(keys[0::6])
        kernel.update(iter(keys[1::6]))
        for key in keys[2::6]:
            kernel.add(key)
        positions = [module.positions(key, seed, 2**40 + 1, probes) for key in keys]
        outcomes.append((bits, kernel.contains_many(keys), [k in kernel for k in keys], positions))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(("nbits", "probes"), [(0, 1), (504, 1), (512, 0), (512, 33)])
def test_impossible_dimensions_are_refused(speedups, nbits, probes):
    for module in (speedups, _twin):
        with pytest.raises(ValueError, match="whole 512-bit blocks"):
            module.Kernel(bitarray(nbits, endian="little"), 0, probes)


def test_misuse_raises_rather_than_crashes(speedups):
    with pytest.raises(ValueError, match="not initialised"):
        speedups.Kernel.__new__(speedups.Kernel).add(1)

    class Vandal(uuid.UUID):
        @property
        def bytes(self):
            keys.clear()
            return b""

    kernel = speedups.Kernel(bitarray(512, endian="little"), 0, 3)
    keys = [Vandal(int=1), *map(str, range(100))]
    with pytest.raises(RuntimeError, match="changed size"):
        kernel.contains_many(keys)
