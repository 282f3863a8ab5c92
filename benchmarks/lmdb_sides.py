"""The two sides of the LMDB benchmarks.

py-lmdb opens a path once in a process, so each side has its own copy of the same store.
"""

import contextlib
import os
import tempfile
from pathlib import Path

import lmdb

import bloomguard.lmdb as guarded
from benchmarks.harness import Row, make_keys, race

KEYS = 1_000_000
LOOKUPS = 300_000
VALUE = b"v" * 100
MAP_SIZE = 2**33
OPENERS = {"ours": guarded.open, "theirs": lmdb.open}


def mixed_keys(count, seed):
    """Reversed, so that the keys of different seeds fall on the same pages."""
    return [key[::-1] for key in make_keys(count, seed)]


def write_store(path, sorted_keys):
    with lmdb.open(str(path), map_size=MAP_SIZE) as env, env.begin(write=True) as txn:
        txn.cursor().putmulti(((key, VALUE) for key in sorted_keys), append=True)


def open_side(root, side, **options):
    env = OPENERS[side](str(root / side), map_size=MAP_SIZE, **options)
    assert side == "theirs" or env.guard.wait_ready(600)
    return env


@contextlib.contextmanager
def twin_stores(keys):
    with tempfile.TemporaryDirectory() as directory:
        root = Path(directory)
        in_order = sorted(keys)
        for side in OPENERS:
            write_store(root / side, in_order)
        yield root


def evict(root, side):
    """Drop the data file from memory. The store must be closed, since mapped pages stay."""
    with open(root / side / "data.mdb", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def count_in(source, keys):
    found = 0
    for key in keys:
        if source.get(key) is not None:
            found += 1
    return found


def compare(work, ours, theirs, per, beside="py-lmdb", **goal):
    times = race({"ours": ours, "theirs": theirs}, per=per)
    return Row(work, times["ours"], beside, times["theirs"], **goal)
