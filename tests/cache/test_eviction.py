"""A full cache makes room, and a full disk or map costs entries but no wrong value."""

import random

import pytest
import time_machine

from bloomguard import CompactionError

LIMIT = 2**21


def test_the_expired_go_first_and_then_the_oldest(open_cache):
    cache, value = open_cache(LIMIT), bytes(3000)
    with time_machine.travel(1000, tick=False) as traveller:
        cache.set_many(dict.fromkeys(range(150), value))
        cache.set_many(dict.fromkeys(range(1000, 1200), value), expire=5)
        cache.set("soon", value, expire=10)
        traveller.shift(6)
        for key in range(150, 400):
            cache[key] = value
        assert len(cache.get_many([*range(400), "soon"])) == 401
        cache[0] = value
        for key in range(400, 600):
            cache[key] = value
        kept = list(cache.get_many(range(1, 600)))
        assert 100 < kept[0] < 250
        assert (kept, 0 in cache) == (list(range(kept[0], 600)), True)


SIZES = {
    "tiny": (25_000, lambda rng: 1),
    "half a page": (2000, lambda rng: 2100),
    "mixed": (1500, lambda rng: int(2 ** rng.uniform(0, 17))),
}


@pytest.mark.parametrize(("count", "size"), SIZES.values(), ids=SIZES)
def test_its_files_stay_near_the_limit(count, size, open_cache):
    cache, rng = open_cache(LIMIT), random.Random(1)
    for _ in range(count):
        key, value = rng.getrandbits(64), rng.randbytes(size(rng))
        assert cache.set(key, value, expire=rng.choice([None, 1000]))
        assert cache[key] == value
    stats = cache.stats()
    assert 0.75 * LIMIT < stats.used_bytes < stats.file_bytes < 1.3 * LIMIT
    assert stats.entries < count


def test_the_largest_values_can_follow_each_other(open_cache):
    cache = open_cache(LIMIT)
    for number in range(12):
        value = bytes([number]) * (LIMIT // 2 - 100)
        assert cache.set(number % 2, value)
        assert cache[number % 2] == value
    assert cache.stats().file_bytes < 2.2 * LIMIT


def test_compacting_gives_space_back(cache, new_user):
    cache.set_many(dict.fromkeys(range(1000), bytes(3000)), expire=0)
    cache["kept"] = "value"
    other = new_user()
    with pytest.raises(CompactionError, match="another process"):
        cache.compact()
    other.run("cache.close()")
    cache.compact()
    assert cache.stats().file_bytes < 300_000
    assert other.value("cache['kept'], cache.set('new', 1)") == ("value", True)
    assert cache.get_many(["kept", "new", 0]) == {"kept": "value", "new": 1}


HOLD_A_READER = "reader = cache._shared.tables.env.begin()"


def test_a_stalled_reader_costs_entries_until_it_ends(open_cache, new_user):
    cache, reader = open_cache(LIMIT), new_user(LIMIT)
    cache.set_many({"replaced": "old", "deleted": "old"})
    reader.run(HOLD_A_READER)
    assert not all(cache.set("filler", number) for number in range(5000))
    assert not cache.set("replaced", "new")
    cache.delete("deleted")
    assert cache.set_many({"a": 1}) == ["a"]
    assert not cache.add("a", 1)
    assert reader.value("cache.get_many(['replaced', 'deleted', 'filler'])") == {}
    reader.kill()
    assert cache.set("replaced", "newer")
    assert cache.get_many(["replaced", "deleted"]) == {"replaced": "newer"}


def test_a_killed_reader_does_not_make_the_file_grow(cache, new_user):
    reader = new_user()
    reader.run(HOLD_A_READER)
    reader.kill()
    for number in range(500):
        cache["key"] = number
    assert cache.stats().file_bytes < 2**20


FILL_THE_DISK = """
import random, resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
rng, latest, stored = random.Random(3), {}, 0
for _ in range(3000):
    key, value = rng.randrange(500), rng.randbytes(rng.choice([10, 3000, 20_000] * 50 + [2**20]))
    latest[key] = value
    stored += cache.set(key, value)
    key = rng.choice(list(latest))
    assert cache.get(key, latest[key]) == latest[key]
result = stored
"""


def test_a_full_disk_acts_as_a_smaller_limit(new_user):
    assert 2900 < new_user().run(FILL_THE_DISK) < 3000


KEEP_STORING = """
import random, resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2**19, 2**19))
rng, result = random.Random(1), 0
for number in range(2500):
    if number % 100 == 0:  # evicts many, after which small values take every free page
        cache.set("large", bytes(60_000))
    result += not cache.set(rng.getrandbits(32), bytes(100), rng.choice([None, 100]))
"""


def test_a_full_disk_always_leaves_room_to_evict(new_user):
    assert new_user().run(KEEP_STORING) == 0


def test_a_process_with_a_larger_limit_can_grow_the_store(open_cache, new_user):
    cache = open_cache(2**20)
    new_user().run("cache['large'] = bytes(2**24)")
    assert cache["large"] == bytes(2**24)
    assert cache.set("small", 1)


def test_a_lookup_does_not_take_a_compaction_for_a_deleted_directory(cache, clock):
    cache["key"], found = "value", []
    cache.guard.compact(progress=lambda *_: (clock.advance(2), found.append(cache["key"])))
    assert found == ["value"]
