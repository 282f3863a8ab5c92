"""BloomFilter beside the fastest Python filters that can be saved and loaded."""

import abloom
import fastbloom_rs
import mmh3
import rbloom

from benchmarks.harness import Row, make_keys, print_ratios, race
from bloomguard import BloomFilter

RATE = 0.01


def stable_hash(key):
    # rbloom can only be saved with a hash of the user's own.
    return mmh3.mmh3_x64_128_sintdigest(key)


MAKERS = {
    "bloomguard": lambda size: BloomFilter(size, RATE),
    "abloom": lambda size: abloom.BloomFilter(size, RATE, serializable=True),
    "rbloom": lambda size: rbloom.Bloom(size, RATE, stable_hash),
    "fastbloom-rs": lambda size: fastbloom_rs.BloomFilter(size, RATE),
}


def count_found(bloom, keys):
    found = 0
    for key in keys:
        if key in bloom:
            found += 1
    return found


def count_missed(bloom, keys):
    missed = 0
    for key in keys:
        if key not in bloom:
            missed += 1
    return missed


def add_each(bloom, keys):
    for key in keys:
        bloom.add(key)


def update(bloom, keys):
    if isinstance(bloom, fastbloom_rs.BloomFilter):
        bloom.add_bytes_batch(keys)
    else:
        bloom.update(keys)


def compare(size, names, goal, rounds):
    keys, absent = make_keys(size, 1), make_keys(1_000_000, 2)
    present = keys[:1_000_000]
    fill_rounds = max(3, rounds * len(present) // size)
    filters = {}

    def renew(name):
        filters[name] = MAKERS[name](size)

    def measure(work, function, probes, rounds=rounds, **options):
        sides = {name: lambda name=name: function(filters[name], probes) for name in names}
        times = race(sides, per=len(probes), rounds=rounds, **options)
        for peer in names[1:]:
            label = f"{work}, {size // 10**6}M keys"
            yield Row(label, times["bloomguard"], peer, times[peer], goal)

    yield from measure("`add`", add_each, keys, fill_rounds, prepare=renew)
    yield from measure("`update`", update, keys, fill_rounds, prepare=renew)
    yield from measure("`in`, present", count_missed, present)
    # Each filter has its own false positives, so these answers are held to the rate instead.
    yield from measure("`in`, absent", count_found, absent, same_answers=False)
    if "abloom" not in names:
        return
    ours, theirs = filters["bloomguard"], filters["abloom"]
    assert count_found(ours, absent) == sum(ours.contains_many(absent)) < 1.1 * RATE * len(absent)
    sides = {"ours": lambda: ours.contains_many(absent), "in": lambda: count_found(theirs, absent)}
    times = race(sides, per=len(absent), same_answers=False)
    yield Row(
        f"`contains_many`, {size // 10**6}M keys", times["ours"], "abloom's `in`", times["in"], 2.2
    )


def rows():
    yield from compare(1_000_000, ["bloomguard", "abloom"], goal=1.15, rounds=31)
    yield from compare(1_000_000, ["bloomguard", "rbloom", "fastbloom-rs"], goal=None, rounds=3)
    yield from compare(30_000_000, ["bloomguard", "abloom"], goal=1, rounds=31)


if __name__ == "__main__":
    print_ratios(rows())
