"""What caches and loaders do with LMDB, beside plain py-lmdb. All stores have `sync=False`."""

import hashlib
import itertools
import random
import resource
import statistics
import time
from collections import deque

from benchmarks.harness import Row, print_ratios, race
from benchmarks.lmdb_sides import (
    KEYS,
    LOOKUPS,
    OPENERS,
    VALUE,
    compare,
    count_in,
    evict,
    mixed_keys,
    open_side,
    twin_stores,
)

WRITING_ROUNDS = 41  # short ones, since the store and the page cache change as they go
CHURNING_ROUNDS = 200
POSSIBLE_KEYS = 10**9
REQUESTS_BETWEEN_EVICTIONS = 2_000
EVICTIONS = 15


def read_through(env, keys):
    for key in keys:
        with env.begin() as txn:
            value = txn.get(key)
        if value is None:
            with env.begin(write=True) as txn:
                txn.put(key, VALUE)
    return env.stat()["entries"]


def read_through_with_shortcuts(env, keys):
    """py-lmdb has no `env.get` or `env.put`."""
    if not hasattr(env, "get"):
        return read_through(env, keys)
    for key in keys:
        if env.get(key) is None:
            env.put(key, VALUE)
    return env.stat()["entries"]


def de_duplicate(env, keys):
    with env.begin(write=True) as txn:
        for key in keys:
            if txn.get(key) is None:
                txn.put(key, VALUE)
    return env.stat()["entries"]


def count_as_a_writer(env, keys):
    with env.begin(write=True) as txn:
        return count_in(txn, keys)


def get_together(env, keys):
    with env.begin() as txn:
        return txn.cursor().getmulti(keys)


def step_through(env, keys):
    with env.begin() as txn:
        cursor = txn.cursor()
        cursor.first()
        for _ in range(len(keys)):
            key = cursor.key()
            cursor.next()
    return key


def writing_row(envs, work, write, new_keys, per_round, faster):
    rounds = [list(itertools.islice(new_keys, per_round)) for _ in range(WRITING_ROUNDS)]
    sides = {
        side: lambda env=env, left=rounds[::-1]: write(env, left.pop())
        for side, env in envs.items()
    }
    times = race(sides, per=per_round, rounds=WRITING_ROUNDS)
    return Row(f"LMDB {work}", times["ours"], "py-lmdb", times["theirs"], faster)


def warm_rows():
    absent, new_keys = mixed_keys(LOOKUPS, 2), iter(mixed_keys(LOOKUPS, 3))
    with (
        twin_stores(mixed_keys(KEYS, 1)) as root,
        open_side(root, "ours", sync=False) as ours,
        open_side(root, "theirs", sync=False) as theirs,
    ):
        for work, read, faster in [
            ("`get` in a write transaction, absent", count_as_a_writer, 8),
            ("`cursor.getmulti`, absent", get_together, 5),
            ("`cursor.key()` and `next()`", step_through, 0.95),
        ]:
            sides = [lambda env=env, read=read: read(env, absent) for env in (ours, theirs)]
            yield compare(f"LMDB {work}", *sides, len(absent), faster=faster)
        envs = {"ours": ours, "theirs": theirs}
        work = "read-through cache: a miss, then a put in its own transaction"
        yield writing_row(envs, work, read_through, new_keys, 500, 0.95)
        work = "the same through `env.get` and `env.put`"
        yield writing_row(envs, work, read_through_with_shortcuts, new_keys, 500, 0.95)
        work = "de-duplication: `get`, then `put`, 5,000 a commit"
        yield writing_row(envs, work, de_duplicate, new_keys, 5_000, 1.05)


def get_put_evict(env, keys, per_commit, evicted):
    for start in range(0, len(keys), per_commit):
        some = keys[start : start + per_commit]
        with env.begin() as txn:
            count_in(txn, some)
        with env.begin(write=True) as txn:
            for key in some:
                txn.put(key, VALUE)
                evicted.append(key)
                txn.delete(evicted.popleft())
    return env.stat()["entries"]


def churn_row(live, per_commit):
    """Totals, since a median would leave out the rounds in which a filter is rebuilt."""
    stored, per_round = mixed_keys(live, 1), 500 if per_commit == 1 else 5_000
    new_keys, took = iter(mixed_keys(CHURNING_ROUNDS * per_round, 2)), dict.fromkeys(OPENERS, 0)
    with (
        twin_stores(stored) as root,
        open_side(root, "ours", sync=False) as ours,
        open_side(root, "theirs", sync=False) as theirs,
    ):
        sides = [("ours", ours, deque(stored)), ("theirs", theirs, deque(stored))]
        for turn in range(CHURNING_ROUNDS):
            keys = list(itertools.islice(new_keys, per_round))
            for side, env, evicted in sides[:: -1 if turn % 2 else 1]:
                started = time.perf_counter()
                get_put_evict(env, keys, per_commit, evicted)
                took[side] += (time.perf_counter() - started) / CHURNING_ROUNDS / per_round
        share = ours.guard.stats()["main"].skipped / CHURNING_ROUNDS / per_round
    work = f"LMDB get, put and evict: {live:,} keys, {per_commit} a commit"
    note = f"{share:.0%} of misses skipped"
    return Row(work, took["ours"], "py-lmdb", took["theirs"], slower=1.05, note=note)


def churn_rows():
    for live, per_commit in itertools.product([100, 20_000, 200_000], [1, 100]):
        yield churn_row(live, per_commit)


def zipf_keys(seed):
    """The nth most popular key is asked for about 1/n as often as the first."""
    rng = random.Random(seed)
    while True:
        rank = int(POSSIBLE_KEYS ** rng.random())
        yield hashlib.blake2b(b"%d" % rank, digest_size=20).digest()


def serve(env, requests, store_one_miss_in):
    """For each request, whether it missed and the seconds that it took."""
    served, misses = [], 0
    for key in requests:
        started = time.perf_counter()
        with env.begin() as txn:
            is_miss = txn.get(key) is None
        misses += is_miss
        if is_miss and misses % store_one_miss_in == 0:
            with env.begin(write=True) as txn:
                txn.put(key, VALUE)
        served.append((is_miss, time.perf_counter() - started))
    return served


def bytes_read():
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock * 512


def cold_rows(root, requests, store_one_miss_in):
    """Evictions stand in for a machine whose memory holds little of the store."""
    served, read = {side: [] for side in OPENERS}, dict.fromkeys(OPENERS, 0)
    for turn in range(EVICTIONS):
        some = list(itertools.islice(requests, REQUESTS_BETWEEN_EVICTIONS))
        for side in list(OPENERS)[:: -1 if turn % 2 else 1]:
            evict(root, side)
            with open_side(root, side, sync=False, readahead=False) as env:
                before = bytes_read()
                served[side] += serve(env, some, store_one_miss_in)
                read[side] += bytes_read() - before
    (missed, ours), (they_missed, theirs) = (zip(*served[side], strict=True) for side in OPENERS)
    if missed != they_missed:
        raise AssertionError("the answers differ")
    stored = "every miss" if store_one_miss_in == 1 else f"1 miss in {store_one_miss_in}"
    work = f"LMDB cold Zipf cache that stores {stored}"
    note = (
        f"{statistics.mean(missed):.0%} misses; {read['ours'] / 1e6:.1f} MB read from disk "
        f"against {read['theirs'] / 1e6:.1f} MB in {len(ours):,} requests"
    )
    yield Row(f"{work}, mean", statistics.mean(ours), "py-lmdb", statistics.mean(theirs), note=note)
    yield Row(f"{work}, p99", p99(ours), "py-lmdb", p99(theirs))


def p99(seconds):
    return statistics.quantiles(seconds, n=100)[-1]


def rows():
    yield from warm_rows()
    yield from churn_rows()
    requests, cached = zipf_keys(4), set()
    while len(cached) < KEYS:  # what the earlier requests have left in the cache
        cached.add(next(requests))
    with twin_stores(cached) as root:
        for store_one_miss_in in [1, 10, 100]:
            yield from cold_rows(root, requests, store_one_miss_in)


if __name__ == "__main__":
    print_ratios(rows())
