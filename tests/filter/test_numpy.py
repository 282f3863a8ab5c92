"""NumPy's values are the keys that they equal, or are refused."""

import importlib.util
import subprocess
import sys

import pytest

from bloomguard import BloomFilter, CountingBloomFilter
from bloomguard.filter._numpy import plain_values
from tests.support.tools import require

both = pytest.mark.parametrize("Filter", [BloomFilter, CountingBloomFilter])


@pytest.fixture
def numpy():
    require(importlib.util.find_spec("numpy"), "NumPy")
    return importlib.import_module("numpy")


def filled(Filter, keys):
    bloom = Filter(100, 1e-9)
    bloom.update(keys)
    return bloom


@both
@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", ">i4", "int64", "uint64"])
def test_integers_of_any_width_are_ints(numpy, Filter, dtype):
    limits = numpy.iinfo(dtype)
    numbers = [limits.min, 1, 100, limits.max]
    array = numpy.array(numbers, dtype)
    expected = filled(Filter, numbers)
    for keys in (array, array[::-1], list(array), array.astype(object)):
        assert filled(Filter, keys) == expected
        assert expected.contains_many(keys) == [True] * 4
    assert expected.contains_many(numpy.array([1, 2], dtype)) == [True, False]
    assert (array[1], "a") in filled(Filter, [(1, "a")])


@both
@pytest.mark.parametrize("keys", [["a", "é€", ""], [b"a", b"\xff\0b"], []])
def test_text_and_bytes(numpy, Filter, keys):
    array = numpy.array(keys)
    assert filled(Filter, array) == filled(Filter, list(array)) == filled(Filter, keys)


def test_a_long_array_loses_no_key(numpy):
    from_array, from_range = BloomFilter(10_000), BloomFilter(10_000)
    from_array.update(numpy.arange(9000))
    from_range.update(range(9000))
    assert from_array == from_range
    assert from_array.contains_many(numpy.arange(9999)) == from_range.contains_many(range(9999))


@both
def test_an_array_is_not_one_key(numpy, Filter):
    bloom = Filter(100)
    arrays = [numpy.array([1, 2]), numpy.array([1], "uint8"), numpy.array(["a"]), numpy.eye(2)]
    for use in (bloom.add, bloom.__contains__, lambda array: bloom.add((1, array))):
        for array in arrays:
            with pytest.raises(TypeError, match=r"an array is not one key.*update\(\)"):
                use(array)
    for use in (bloom.update, bloom.contains_many):
        with pytest.raises(TypeError, match="an array is not one key"):
            use(numpy.array([[1, 2], [3, 4]]))
    assert bloom == Filter(100)


@both
@pytest.mark.parametrize("dtype", ["float32", "float64", "bool", "datetime64[ns]", "i4,i4"])
def test_other_values_are_not_taken_for_their_bytes(numpy, Filter, dtype):
    bloom, array = Filter(100), numpy.zeros(2, dtype)
    for use in (bloom.update, bloom.contains_many, lambda keys: bloom.add(keys[0])):
        with pytest.raises(TypeError, match="unsupported key type"):
            use(array)


def test_values_for_a_database_are_python_s_own(numpy):
    one = numpy.int32(1)
    for given, expected in [
        (numpy.array([1, 2]), [1, 2]),
        (iter([one, "a", None, numpy.str_("b"), numpy.float32(2)]), [1, "a", None, "b", 2.0]),
        ([(one, "a"), [2, one], (3, 4)], [(1, "a"), (2, 1), (3, 4)]),
        (numpy.array([[1, 2], [3, 4]]), [(1, 2), (3, 4)]),
        (numpy.array([(1, "a")], "i4,U1"), [(1, "a")]),
    ]:
        assert repr(plain_values(given)) == repr(expected)


def test_numpy_stays_optional():
    program = """if True:
        import sys
        sys.modules["numpy"] = None
        import bloomguard
        bloom = bloomguard.BloomFilter(10)
        bloom.update([1, bytearray(b"a")])
        assert bloom.contains_many([1, "a"]) == [True, True]
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
