"""`getmulti` skips absent keys, and gives what py-lmdb gives."""

import random

import pytest

from tests.lmdb.helpers import ABSENT, STORED, total_skipped


def in_one_buffer(some_keys):
    buffer = bytearray()
    for key in some_keys:
        buffer[:] = key
        yield buffer
    buffer[:] = STORED[0]


@pytest.mark.parametrize("write", [False, True])
@pytest.mark.parametrize("container", [list, iter, in_one_buffer])
def test_same_results_and_same_position(container, write, env):
    rng = random.Random(0)
    with env.begin(write=write) as txn:
        ours, plain = txn.cursor(), txn._raw.cursor()
        for _ in range(100):
            wanted = rng.choices(STORED + ABSENT, k=rng.randrange(8))
            values = rng.random() < 0.5
            got = ours.getmulti(container(wanted), values=values)
            assert got == plain.getmulti(container(wanted), values=values)
            assert ours.item() == plain.item()
    assert total_skipped(env) > 100


@pytest.mark.parametrize(
    "options", [{}, {"dupfixed_bytes": 1}, {"dupfixed_bytes": 1, "keyfixed": True}]
)
def test_duplicates(options, env):
    db = env.open_db(b"sets", dupfixed=True)
    with env.begin(db, write=True) as txn:
        txn.cursor().putmulti([(b"k", b"1"), (b"k", b"2")])
    env.guard.rebuild()
    with env.begin(db) as txn:
        wanted = [*ABSENT[:9], b"k", *ABSENT[9:]]
        got = txn.cursor().getmulti(wanted, dupdata=True, **options)
        assert got == txn._raw.cursor().getmulti(wanted, dupdata=True, **options)
    assert len(got) in (2, 4)
    assert total_skipped(env) > 0.9 * len(ABSENT)


def test_it_sees_keys_that_its_own_iterator_writes(env):
    with env.begin(write=True) as txn:
        wanted = (key for key in ABSENT[:3] if txn.put(key, b"v"))
        assert txn.cursor().getmulti(wanted, values=False) == ABSENT[:3]


def test_each_key_is_counted_once(env):
    env.delete(STORED[0])
    env.begin().cursor().getmulti(ABSENT + STORED)
    stats = env.guard.stats()["main"]
    assert stats.skipped + stats.false_positives == len(ABSENT) + 1
    assert stats.passed == len(STORED) - 1 + stats.false_positives
