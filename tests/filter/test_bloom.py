import array
import copy
import hashlib
import math
import operator
import pickle
import subprocess
import sys
import threading
import uuid

import pytest

from bloomguard import KERNEL, BloomFilter, CountingBloomFilter, size_for

KEY_SHAPES = {
    "random": lambda n: hashlib.md5(b"%d" % n).digest(),
    "sequential": int,
    "url": "https://example.com/items/{}?ref=home".format,
}
both = pytest.mark.parametrize("Filter", [BloomFilter, CountingBloomFilter])


def measured_rate(bloom, key, lookups):
    return sum(map(bloom.__contains__, map(key, range(10**9, 10**9 + lookups)))) / lookups


@pytest.mark.parametrize("shape", KEY_SHAPES)
@pytest.mark.parametrize("rate", [0.1, 0.01, 0.001, pytest.param(0.0001, marks=pytest.mark.slow)])
def test_the_measured_rate_is_within_a_tenth_of_the_one_asked_for(rate, shape):
    lookups = round(1000 / rate)
    if KERNEL == "python" and rate < 0.01:
        pytest.skip("too slow on the twin, which sets the same bits")
    key = KEY_SHAPES[shape]
    bloom = BloomFilter(50_000, rate, seed=1)
    bloom.update(map(key, range(50_000)))
    assert all(bloom.contains_many(map(key, range(50_000))))
    measured = measured_rate(bloom, key, lookups)
    assert 0.75 * rate < measured <= 1.1 * rate
    assert bloom.false_positive_rate() == pytest.approx(measured, rel=0.12)
    assert bloom.estimated_count() == pytest.approx(50_000, rel=0.02)


@pytest.mark.parametrize("rate", [0.1, 0.01, 0.001, 0.0001])
@pytest.mark.parametrize("capacity", [1, 7, 20, 50, 100, 300, 1000])
def test_tiny_filters_keep_their_rate_whatever_the_seed(capacity, rate):
    for seed in range(25):
        bloom = BloomFilter(capacity, rate, seed=seed)
        bloom.update(range(capacity))
        assert bloom.false_positive_rate() <= 1.1 * rate  # exact, at this size


def test_sizes_beside_the_textbook():
    size = size_for(1_000_000, 0.01)
    assert (size.textbook_bits, size.textbook_probes) == (9_585_059, 7)
    assert size.textbook_rate == pytest.approx(0.01, rel=0.01)
    assert size.nbytes == BloomFilter(1_000_000).nbytes
    assert size.expected_rate <= 0.01
    assert all(size_for(n).bits_per_key <= 10.2 for n in (5000, 10**4, 10**6, 10**10))


def test_beyond_two_to_the_32_bits():
    bloom = BloomFilter(500_000_000)
    keys = list(range(200))  # few, as each takes a page of memory
    bloom.update(keys)
    assert all(bloom.contains_many(keys))
    assert not any(bloom.contains_many(range(1000, 1200)))
    assert bloom._bits.find(1, 2**32) > 0


@both
def test_kinds_of_key(Filter):
    keys = [b"", b"1", "é", "\ud800", 0, 1, -1, 2**63, -(2**63), 10**40, uuid.UUID(int=1), ()]
    keys += [(1,), ("a", "b"), ("ab", ""), (("a",), "b"), (1).to_bytes(8, "little")]
    bloom = Filter(100, 1e-9)
    for position, key in enumerate(keys):
        assert bloom.contains_many(keys) == [n < position for n in range(len(keys))]
        bloom.add(key)
    same = [
        "1",
        bytearray(b"1"),
        memoryview(b"1x1")[::3],
        array.array("B", b"1"),
        True,
        "é".encode(),
    ]
    assert all(key in bloom for key in same)


@both
@pytest.mark.parametrize("key", [1.0, None, [1], (1, None), object()])
def test_an_unsupported_key_is_named_and_earlier_ones_are_kept(Filter, key):
    bloom = Filter(100)
    name = type(key[1] if isinstance(key, tuple) else key).__name__
    for use in (bloom.add, bloom.__contains__, lambda k: bloom.contains_many([1, k])):
        with pytest.raises(TypeError, match=f"key type {name}"):
            use(key)
    for keys in ([7, key], iter([8, key])):
        with pytest.raises(TypeError, match=f"key type {name}"):
            bloom.update(keys)
    assert bloom.contains_many([7, 8]) == [True, True]


@both
def test_one_key_is_not_taken_for_many(Filter):
    for method in (Filter(10).update, Filter(10).contains_many):
        with pytest.raises(TypeError, match="not one str"):
            method("abc")


@pytest.mark.parametrize(
    ("name", "value"),
    [("capacity", value) for value in (0, -1, 1.5, "9", True, 2**60)]
    + [("error_rate", value) for value in (0, 1, -0.1, math.nan, "1%", None)]
    + [("seed", -1), ("seed", 2**32)],
)
def test_nonsense_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name) as caught:
        BloomFilter(**{"capacity": 10, name: value})
    assert repr(value) in str(caught.value)


def test_union():
    first, second = BloomFilter(1000, 1e-6), BloomFilter(1000, 1e-6)
    first.add("a")
    second.add("b")
    assert (first | second).contains_many("a b c".split()) == [True, True, False]
    assert "b" not in first
    first |= second
    assert first == first.union(second)


def test_a_filter_from_another_process_unites_with_a_new_one():
    program = "import bloomguard as b; f = b.BloomFilter(99); f.add(1); print(f.to_bytes().hex())"
    saved = bytes.fromhex(subprocess.check_output([sys.executable, "-c", program], text=True))
    assert 1 in BloomFilter(99) | BloomFilter.from_bytes(saved)


@pytest.mark.parametrize("capacity", [1000, 500_000])
def test_intersection(capacity):
    first, second = BloomFilter(capacity, 1e-6), BloomFilter(capacity, 1e-6)
    first.update(range(600))
    second.update(range(400, 1000))
    common = first & second
    assert common.contains_many(range(1100)) == [400 <= n < 600 for n in range(1100)]
    assert 0 in first
    first &= second
    assert first == common == second.intersection(first)
    assert 0 not in first


@pytest.mark.parametrize("combine", [operator.or_, operator.ior, operator.and_, operator.iand])
def test_unlike_filters_are_not_combined(combine):
    bloom = BloomFilter(1000)
    bloom.add("a")
    before = bloom.copy()
    for other, words in [
        (BloomFilter(1000, seed=bloom.seed ^ 1), "seeds"),
        (BloomFilter(2000), "sizes"),
        (CountingBloomFilter(1000), "with CountingBloomFilter"),
        ({"a"}, "with set"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            combine(bloom, other)
    assert bloom == before


@both
@pytest.mark.parametrize("capacity", [100, 500_000])
def test_clear_leaves_a_new_filter(Filter, capacity):
    bloom = Filter(capacity, 1e-6, seed=7)
    bloom.update([*range(50), *["hot"] * 20])
    bloom.clear()
    assert bloom == Filter(capacity, 1e-6, seed=7)
    bloom.add(1)
    assert bloom.contains_many([1, 2, "hot"]) == [True, False, False]


@both
def test_an_array_of_numbers_is_many_keys(Filter):
    bloom, numbers = Filter(100, 1e-6), array.array("q", [1, 2])
    with pytest.raises(TypeError, match="an array is not one key"):
        bloom.add(numbers)
    bloom.update(numbers)
    assert bloom.contains_many([1, 2, 3]) == [True, True, False]


@both
@pytest.mark.parametrize("capacity", [100, 500_000])
def test_copies_are_equal_and_independent(Filter, capacity):
    bloom = Filter(capacity, 1e-6)
    bloom.add("a")
    for twin in (bloom.copy(), copy.copy(bloom), pickle.loads(pickle.dumps(bloom))):
        assert twin == bloom
        twin.add("b")
        assert twin != bloom
        assert twin.contains_many(["a", "b"]) == [True, True]


@both
def test_threads_adding_at_once_lose_no_bit(Filter):
    shared, alone = Filter(8000, seed=1), Filter(8000, seed=1)
    alone.update(range(8000))
    threads = [
        threading.Thread(target=lambda n=n: [shared.add(key) for key in range(n, 8000, 4)])
        for n in range(4)
    ]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert shared == alone


def test_counting_removes_a_key_and_no_other():
    bloom = CountingBloomFilter(2000, seed=1)
    bloom.update(range(2000))
    for key in range(1000):
        bloom.remove(key)
    assert all(bloom.contains_many(range(1000, 2000)))
    assert sum(bloom.contains_many(range(1000))) < 10
    assert bloom.estimated_count() == pytest.approx(1000, rel=0.05)
    with pytest.raises(KeyError):
        CountingBloomFilter(10).remove("never added")


def test_a_saturated_counter_never_falls():
    bloom = CountingBloomFilter(10)
    bloom.update(["hot"] * 40)
    for _ in range(40):
        bloom.remove("hot")
    assert "hot" in bloom


def test_both_filters_hash_alike():
    plain, counting = BloomFilter(500, seed=3), CountingBloomFilter(500, seed=3)
    for bloom in (plain, counting):
        bloom.update(range(500))
    assert plain.contains_many(range(5000)) == counting.contains_many(range(5000))
    assert counting.nbytes == 4 * plain.nbytes
