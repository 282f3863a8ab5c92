import random
import resource
import signal
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from bloomguard import BloomFilter, CountingBloomFilter, FilterFileError
from tests.support.fixture_keys import FILTER_KEYS

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved():
    bloom = BloomFilter(100, seed=5)
    bloom.update(range(100))
    return bloom.to_bytes()


@pytest.mark.parametrize("Filter", [BloomFilter, CountingBloomFilter])
def test_save_and_load(Filter, tmp_path):
    bloom, path = Filter(1000), tmp_path / "keys.bloom"
    path.touch(mode=0o600)
    bloom.update(range(1000))
    bloom.save(path)
    assert Filter.load(path) == Filter.from_bytes(memoryview(bloom.to_bytes())) == bloom
    assert (list(tmp_path.iterdir()), path.stat().st_mode & 0o777) == ([path], 0o600)


@pytest.mark.parametrize(
    ("Filter", "name"), [(BloomFilter, "plain"), (CountingBloomFilter, "counting")]
)
def test_version_1_opens_and_is_still_what_is_written(Filter, name):
    path = FIXTURES / f"v1-{name}.bloom"
    loaded = Filter.load(path)
    assert all(loaded.contains_many(FILTER_KEYS))
    assert not any(loaded.contains_many(range(100, 200)))
    again = Filter(50, 0.0001, seed=loaded.seed)
    again.update(FILTER_KEYS)
    assert again.to_bytes() == path.read_bytes()


def patched(data, offset, layout, value):
    """With a correct checksum, so that only the field is at fault."""
    data = bytearray(data)
    struct.pack_into(layout, data, offset, value)
    struct.pack_into("<I", data, 60, zlib.crc32(data[:60] + data[64:]))
    return bytes(data)


@pytest.mark.parametrize(
    ("cause", "damage"),
    [
        ("empty", lambda data: b""),
        ("magic", lambda data: b"\x80\x04 a pickle" * 20),
        ("cut short", lambda data: data[:30]),
        ("cut short", lambda data: data[:-1]),
        ("too long", lambda data: data + b"\0"),
        ("checksum", lambda data: data[:-1] + bytes([data[-1] ^ 1])),
        ("version 2.*upgrade", lambda data: patched(data, 8, "<H", 2)),
        ("hash id", lambda data: patched(data, 10, "<B", 9)),
        ("layout id", lambda data: patched(data, 11, "<B", 9)),
        ("holds a CountingBloomFilter", lambda data: CountingBloomFilter(10).to_bytes()),
        ("claims 73,786,976,294,838,206,528 bytes", lambda data: patched(data, 16, "<Q", 2**60)),
        ("impossible", lambda data: patched(data, 48, "<I", 0)),
        ("impossible", lambda data: patched(data, 32, "<d", float("nan"))),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(saved, tmp_path, cause, damage):
    path = tmp_path / "keys.bloom"
    path.write_bytes(damage(saved))
    with pytest.raises(FilterFileError, match=f"keys.bloom: .*{cause}"):
        BloomFilter.load(path)


def test_every_single_bit_is_covered_by_the_checksum(saved):
    for bit in range(len(saved) * 8):
        damaged = bytearray(saved)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(FilterFileError):
            BloomFilter.from_bytes(damaged)


def test_fuzzed_files_are_refused_or_usable(saved):
    rng, accepted = random.Random(1), 0
    for _ in range(5000):
        data = bytearray(saved)
        for _ in range(rng.randint(1, 3)):
            at, size = rng.randrange(80), rng.randrange(9)
            data[at : at + size] = rng.randbytes(rng.choice([size, size, rng.randrange(9)]))
        try:
            bloom = BloomFilter.from_bytes(patched(data, 0, "<B", data[0]))
        except FilterFileError:
            continue
        accepted += 1
        bloom.add("key")
        assert "key" in BloomFilter.from_bytes(bloom.to_bytes())
    assert 100 < accepted < 4900


def test_a_full_disk_keeps_the_old_file(saved, tmp_path):
    path = tmp_path / "keys.bloom"
    path.write_bytes(saved)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    code = f"import bloomguard; bloomguard.BloomFilter(10**5).save({str(path)!r})"
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], preexec_fn=limit_file_size, capture_output=True
    )
    assert f"too large: '{path}'".encode() in done.stderr
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], saved)


@pytest.mark.parametrize(
    ("call", "is_new"), [("fsync", False), ("replace", False), ("close", True)]
)
def test_a_kill_during_a_save_leaves_a_whole_file(saved, tmp_path, call, is_new):
    path = tmp_path / "keys.bloom"
    path.write_bytes(saved)
    code = (
        f"import os, bloomguard; os.{call} = lambda *_: os.kill(os.getpid(), 9);"
        f"bloomguard.BloomFilter(7).save({str(path)!r})"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    assert BloomFilter.load(path).capacity == (7 if is_new else 100)
