"""Each method, with a dict as the oracle."""

import asyncio
import enum
import json
import os
import pickle
import random
import stat
from datetime import timedelta

import freezegun
import pytest
import time_machine

from bloomguard import BaseGuard
from bloomguard.cache import Cache, ValueTooLargeError

LONG = "k" * 5000
KEYS = [
    *("", "a", "1", "é", "e\u0301", "\ud800", "\0", "😀" * 120, "😀" * 121, LONG, LONG + "k"),
    *(b"", b"a", b"\xfes1:a", LONG.encode(), 0, 1, -1, 10**5000),
    *((), ((),), ("a",), ("a", ""), ("", "a"), (1, 2), ((1,), 2), ((1, 2),), (LONG, 1), (LONG, 2)),
]
SIZES = [0, 10, 2000, 4020, 4030, 4044, 4050, 9000, 70_000]


def test_a_random_history_agrees_with_a_dict(cache):
    rng, model = random.Random(22), {}  # a value and an expiry for each key
    assert cache.guard.wait_ready()
    with time_machine.travel(10**9, tick=False) as traveller:
        now = 10**9
        for step in range(4000):
            key, expire = rng.choice(KEYS), rng.choice([None, None, -1, 0, 3, 20])
            value = rng.randbytes(rng.choice(SIZES))
            until = float("inf") if expire is None else now + expire
            model = {key: entry for key, entry in model.items() if entry[1] > now}
            old, is_there = model.get(key, (None,))[0], key in model
            match rng.choice("set add touch delete pop get get wait tidy".split()):
                case "set":
                    assert cache.set(key, value, expire)
                    model[key] = value, until
                case "add":
                    assert cache.add(key, value, expire) == (not is_there)
                    model.setdefault(key, (value, until))
                case "touch":
                    assert cache.touch(key, expire) == is_there
                    model |= {key: (old, until)} if is_there else {}
                case "delete":
                    assert cache.delete(key) == (model.pop(key, None) is not None)
                case "pop":
                    assert cache.pop(key) == old
                    model.pop(key, None)
                case "get":
                    assert (cache.get(key), key in cache) == (old, is_there)
                case "wait":
                    traveller.move_to(now := now + 1)
                case "tidy":
                    before = len(cache)
                    assert (cache.expire(), len(cache)) == (before - len(model), len(model))
                    assert cache.get_many(KEYS) == {key: one[0] for key, one in model.items()}
                    if step % 20 == 0:
                        assert (cache.clear(), cache.stats().used_bytes) == (len(model), 0)
                        model = {}
    assert cache.guard.verify()


def test_misses_are_answered_from_memory(cache):
    cache.set_many(dict.fromkeys(range(500), "value"))
    assert isinstance(cache.guard, BaseGuard)
    assert cache.guard.wait_ready()
    assert cache.get_many(range(-1000, 500)) == dict.fromkeys(range(500), "value")
    [(name, stats)] = cache.guard.stats().items()
    assert (name, stats.skipped > 950) == ("entries", True)
    assert (cache.stats().hits, cache.stats().misses) == (500, 1000)
    cache.guard.enabled = False
    cache.close()
    assert cache.get("absent") is None
    assert cache.guard.stats()["entries"].bypassed == {"disabled": 1}


def test_a_subclass_is_the_same_key(cache):
    cache.set_many({enum.StrEnum("Name", ["a"]).a: 1, enum.IntEnum("Number", ["one"]).one: 2})
    assert (cache["a"], cache[1]) == (1, 2)


def test_brackets(cache):
    cache["key"] = None
    assert (cache["key"], cache.get("key", 1), cache.get("other", 1)) == (None, None, 1)
    del cache["key"]
    for operation in (cache.__getitem__, cache.__delitem__):
        with pytest.raises(KeyError):
            operation("key")


def test_counting_keeps_the_expiry(cache):
    with freezegun.freeze_time("2030-01-01") as frozen:
        cache.set("n", 10, expire=5)
        assert [cache.incr("n"), cache.decr("n", 3), cache.incr("new", 2, default=5)] == [11, 8, 7]
        frozen.tick(5)
        with pytest.raises(KeyError):
            cache.incr("n", default=None)
        assert cache.get_many(["n", "new"]) == {"new": 7}
        assert cache.decr("n") == -1


def test_expire_takes_a_time(cache):
    with time_machine.travel(1000, tick=False):
        cache.set_many(dict.fromkeys(range(100)), expire=10)
        assert [cache.expire(1009), cache.expire(1010), len(cache)] == [0, 100, 0]


BAD_CALLS = {
    "a float key": lambda cache: cache.get(1.5),
    "a list in a key": lambda cache: cache.set(("key", []), 2),
    "one key for many": lambda cache: cache.get_many("key"),
    "a timedelta": lambda cache: cache.set("key", 2, timedelta(1)),
    "not a number": lambda cache: cache.touch("key", float("nan")),
    "no pickle": lambda cache: cache.set_many({"key": 2, "other": (n for n in ())}),
    "counting text": lambda cache: cache.incr("key"),
    "iterating": list,
    "no brackets": lambda cache: cache.memoize(print),
    "no name": lambda cache: cache.memoize()(lambda: 1),
    "no directory": lambda cache: Cache(""),
}


@pytest.mark.parametrize("call", BAD_CALLS.values(), ids=BAD_CALLS)
def test_a_bad_call_changes_nothing(call, cache):
    cache["key"] = "value"
    with pytest.raises(TypeError):
        call(cache)
    assert (len(cache), cache["key"]) == (1, "value")


@pytest.mark.parametrize("size_limit", [0, 1000, "1 GB", None, float("inf"), float("nan")])
def test_a_bad_size_limit(size_limit, directory):
    with pytest.raises(ValueError, match="size_limit"):
        Cache(directory, size_limit)
    assert not directory.exists()


def test_a_value_that_can_never_fit(open_cache):
    cache = open_cache(2**20)
    cache.set_many(dict.fromkeys(range(100), bytes(5000)))
    with pytest.raises(ValueTooLargeError, match="size_limit"):
        cache.set(0, bytes(2**19))
    assert cache.get_many(range(100)) == dict.fromkeys(range(100), bytes(5000))


def test_another_serializer_goes_with_a_pickled_cache(open_cache, directory):
    cache = pickle.loads(pickle.dumps(open_cache(2**21, serializer=json)))
    cache["key"] = ("é", 1)
    assert (cache["key"], cache.incr("n"), cache.size_limit) == (["é", 1], 1, 2**21)
    assert b'["\\u00e9", 1]' in (directory / "cache.mdb").read_bytes()


def test_its_files_are_private(open_cache, directory):
    before = os.umask(0)
    try:
        open_cache().guard.rebuild()
    finally:
        os.umask(before)
    assert stat.S_IMODE(directory.stat().st_mode) == 0o700
    assert {stat.S_IMODE(file.stat().st_mode) for file in directory.iterdir()} == {0o600}


def test_memoize_tells_arguments_apart_and_remembers_none(cache):
    calls = []

    @cache.memoize(ignore=["log"])
    def nothing(*args, log=None, **kwargs):
        calls.append(args)

    arguments = [(), (1,), (1.0,), (True,), ("1",), (None,), ((1,),), ([1],), ({"a": 1},), ("a", 1)]
    for log in range(2):
        assert {nothing(*args, log=log) for args in arguments} == {None}
        nothing(a=1, b=2) if log else nothing(b=2, a=1)
        nothing([[0]] * 2 if log else [[0], [0]])
    assert len(calls) == len(arguments) + 2
    assert cache.delete(nothing.__cache_key__(1.0))
    nothing(1.0)
    assert (len(calls), nothing.__name__) == (len(arguments) + 3, "nothing")


def test_memoize_awaits_and_expires(cache):
    results = iter(range(10))

    @cache.memoize(expire=60)
    async def fetch(name):
        return next(results)

    with time_machine.travel(1000, tick=False) as traveller:
        assert [asyncio.run(fetch(name)) for name in "aba"] == [0, 1, 0]
        traveller.shift(60)
        assert asyncio.run(fetch("a")) == 2


def test_an_argument_that_makes_no_key_is_named_with_the_fix(tmp_path):
    def double(n, rows):
        return 2 * n

    rows = (row for row in ())
    with Cache(tmp_path) as cache:
        with pytest.raises(TypeError, match="this generator: leave it out with ignore="):
            cache.memoize()(double)(2, rows=rows)
        assert cache.memoize(ignore=["rows"])(double)(2, rows=rows) == 4
