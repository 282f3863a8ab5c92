"""The guarded LMDB store beside plain py-lmdb, and beside RocksDB with its own filter."""

import contextlib
import random
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import rocksdict

import bloomguard.lmdb as guarded
from benchmarks import lmdb_cache
from benchmarks.harness import Row, print_ratios, print_table, race
from benchmarks.lmdb_sides import (
    KEYS,
    LOOKUPS,
    MAP_SIZE,
    OPENERS,
    VALUE,
    compare,
    count_in,
    evict,
    mixed_keys,
    open_side,
    twin_stores,
    write_store,
)

COLD_LOOKUPS = 2_000


def count_in_one_transaction(env, keys):
    with env.begin() as txn:
        return count_in(txn, keys)


def count_in_a_transaction_each(env, keys):
    found = 0
    for key in keys:
        with env.begin() as txn:
            if txn.get(key) is not None:
                found += 1
    return found


def put_in_batches(env, batches):
    for batch in batches:
        with env.begin(write=True) as txn:
            for key in batch:
                txn.put(key, VALUE)
    return env.stat()["entries"]


def putmulti_in_batches(env, batches):
    for batch in batches:
        with env.begin(write=True) as txn:
            txn.cursor().putmulti([(key, VALUE) for key in batch])
    return env.stat()["entries"]


def lookup_rows(ours, theirs, present, absent):
    one, each = count_in_one_transaction, count_in_a_transaction_each
    for work, our_way, their_way, keys, goal in [
        ("`txn.get`, absent, warm", one, one, absent, {"faster": 10}),
        ("`env.get`, absent", count_in, each, absent, {"faster": 15}),
        ("`begin` + `get`, absent", each, each, absent[:LOOKUPS], {}),
        ("`txn.get`, present", one, one, present, {"slower": 1.15}),
        ("`env.get`, present", count_in, each, present, {"slower": 1.15}),
        ("`begin` + `get`, present", each, each, present, {"faster": 0.9}),
    ]:
        yield compare(
            f"LMDB {work}",
            lambda way=our_way, keys=keys: way(ours, keys),
            lambda way=their_way, keys=keys: way(theirs, keys),
            len(keys),
            "py-lmdb" if their_way is one else "py-lmdb `begin` + `get`",
            **goal,
        )


def rocksdb_row(root, ours, keys, absent):
    table = rocksdict.BlockBasedOptions()
    table.set_bloom_filter(10, False)
    options = rocksdict.Options(raw_mode=True)
    options.set_block_based_table_factory(table)
    with contextlib.closing(rocksdict.Rdict(str(root / "rocksdb"), options)) as rocks:
        for key in sorted(keys):
            rocks[key] = VALUE
        rocks.flush()
        rocks.compact_range(None, None)
        return compare(
            "LMDB `txn.get`, absent, warm",
            lambda: count_in_one_transaction(ours, absent),
            lambda: count_in(rocks, absent),
            len(absent),
            "RocksDB with its filter",
        )


def cold_row(root, absent, **options):
    """The data file's pages are dropped before every round. The filter stays resident.

    With read-ahead a fault reads far more than a page: py-lmdb soon has the whole file back,
    and each false positive costs the guard as much. So the note gives the bytes read too.
    """
    envs = {}
    faults, megabytes = ({side: [] for side in OPENERS} for _ in range(2))

    def reopen_cold(side):
        if side in envs:
            envs[side].close()
        evict(root, side)
        envs[side] = open_side(root, side, **options)

    def look_up(side):
        before = resource.getrusage(resource.RUSAGE_SELF)
        found = count_in_one_transaction(envs[side], absent)
        after = resource.getrusage(resource.RUSAGE_SELF)
        faults[side].append(after.ru_majflt - before.ru_majflt)
        megabytes[side].append((after.ru_inblock - before.ru_inblock) * 512 / 1e6)
        return found

    sides = {side: lambda side=side: look_up(side) for side in OPENERS}
    times = race(sides, per=len(absent), prepare=reopen_cold)
    for env in envs.values():
        env.close()
    ours, theirs = (
        f"{statistics.median(faults[side])} ({statistics.median(megabytes[side]):.3g} MB)"
        for side in OPENERS
    )
    settings = "".join(f"`{name}={value}`; " for name, value in options.items())
    note = f"{settings}{ours} against {theirs} major page faults in {len(absent):,} lookups"
    return Row("LMDB absent, evicted", times["ours"], "py-lmdb", times["theirs"], 50, note=note)


def upkeep_rows(root, theirs):
    def bare_scan():
        with theirs.begin() as txn:
            for _ in txn.cursor().iternext(values=False):
                pass

    with open_side(root, "ours") as ours:
        rebuild = compare(
            "LMDB rebuild, per key", ours.guard.rebuild, bare_scan, KEYS, "a key scan", slower=1.5
        )
    yield rebuild
    opened = []

    def close(_side):
        while opened:
            opened.pop().close()

    reopen = race({"ours": lambda: opened.append(open_side(root, "ours"))}, per=1, prepare=close)
    close("ours")
    yield Row("LMDB reopen, until ready", reopen["ours"], "the rebuild", rebuild.ours * KEYS, 20)


def write_rows(ours, theirs):
    seeds = iter(range(10, 100))

    def row(work, write, batch_size, batch_count, **goal):
        keys = mixed_keys(9 * batch_size * batch_count, next(seeds))
        batches = [keys[at : at + batch_size] for at in range(0, len(keys), batch_size)]
        rounds = [batches[at : at + batch_count] for at in range(0, len(batches), batch_count)]
        for_us, for_them = iter(rounds), iter(rounds)
        return compare(
            f"LMDB {work}, per key",
            lambda: write(ours, next(for_us)),
            lambda: write(theirs, next(for_them)),
            batch_size * batch_count,
            **goal,
        )

    yield row("`put`, 10,000 a commit", put_in_batches, 10_000, 2, slower=1.25)
    yield row("`putmulti`, 10,000 a commit", putmulti_in_batches, 10_000, 2, slower=1.25)
    yield row("`put`, one a commit", put_in_batches, 1, 100)


def bulk_load_row(keys):
    """Into a new store with `sync=False`, so that no disk wait hides the guard's work."""
    batches = [keys[at : at + 100_000] for at in range(0, len(keys), 100_000)]

    def load(opener):
        with (
            tempfile.TemporaryDirectory() as path,
            opener(path, map_size=MAP_SIZE, sync=False) as env,
        ):
            return put_in_batches(env, batches)

    sides = {side: lambda opener=opener: load(opener) for side, opener in OPENERS.items()}
    times = race(sides, per=len(keys), rounds=5)
    work, note = (
        "LMDB bulk load, per key",
        "from empty, `sync=False`",
    )
    return Row(work, times["ours"], "py-lmdb", times["theirs"], slower=1.25, note=note)


def rows():
    keys, absent = mixed_keys(KEYS, 1), mixed_keys(KEYS, 2)
    with twin_stores(keys) as root:
        with open_side(root, "ours") as ours, open_side(root, "theirs") as theirs:
            yield from lookup_rows(ours, theirs, keys[:LOOKUPS], absent)
            yield rocksdb_row(root, ours, keys, absent)
        yield cold_row(root, absent[:COLD_LOOKUPS])
        yield cold_row(root, absent[:COLD_LOOKUPS], readahead=False)
        with open_side(root, "theirs") as theirs:
            yield from upkeep_rows(root, theirs)
            with open_side(root, "ours") as ours:
                yield from write_rows(ours, theirs)
    yield bulk_load_row(keys)
    yield from lmdb_cache.rows()


def by_miss_share(shares):
    """The speed-up of `txn.get` for each share of misses, in order."""
    keys, absent = mixed_keys(KEYS, 1), mixed_keys(LOOKUPS, 2)
    speed_ups = []
    with (
        twin_stores(keys) as root,
        open_side(root, "ours") as ours,
        open_side(root, "theirs") as theirs,
    ):
        for share in shares:
            misses = round(share * LOOKUPS)
            mix = absent[:misses] + keys[: LOOKUPS - misses]
            random.Random(0).shuffle(mix)
            mix = [bytes(memoryview(key)) for key in mix]  # next to each other in memory again
            row = compare(
                "",
                lambda mix=mix: count_in_one_transaction(ours, mix),
                lambda mix=mix: count_in_one_transaction(theirs, mix),
                LOOKUPS,
            )
            speed_ups.append(row.theirs / row.ours)
    return speed_ups


def anonymous_bytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) * 1024


def print_rebuild_cost(path):
    with guarded.open(path, map_size=MAP_SIZE, background=False) as env:
        before = anonymous_bytes()
        seen = [before]
        env.guard.rebuild(progress=lambda *_: seen.append(anonymous_bytes()))
        seconds = race({"rebuild": env.guard.rebuild}, per=1, rounds=3)["rebuild"]
        print(seconds, env.guard.stats()["main"].nbytes, max(seen) - before)


def scaling():
    """(label, keys, seconds, filter bytes, extra peak anonymous bytes) for a rebuild."""
    for count in [KEYS, 10 * KEYS]:
        with tempfile.TemporaryDirectory() as path:
            write_store(path, (b"%020d" % number for number in range(count)))
            # In a new process, where memory that was freed earlier cannot hide the peak.
            code = f"from benchmarks.lmdb_store import *; print_rebuild_cost({path!r})"
            seconds, nbytes, extra = subprocess.check_output([sys.executable, "-c", code]).split()
            yield "LMDB rebuild", count, float(seconds), int(nbytes), int(extra)


if __name__ == "__main__":
    print_ratios(rows())
    shares = [0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 1]
    speed_ups = (f"{speed_up:.2f}x" for speed_up in by_miss_share(shares))
    print_table(["share of misses", "speed-up"], zip(shares, speed_ups, strict=True))
    print_table(["work", "keys", "seconds", "filter bytes", "extra memory"], scaling())
