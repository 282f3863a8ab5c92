"""A scan meets every key, reads no values, and leaves no reader behind."""

import ctypes
import mmap
import os
import random
import re
import resource
import struct
from pathlib import Path

import lmdb
import pytest
from bitarray import bitarray

from bloomguard.lmdb._lookup import kernel, twin_pages
from bloomguard.lmdb._upkeep import scan
from tests.lmdb.helpers import MAP_SIZE, STORED, assert_guarded, fill, keys, write_plainly

KINDS = [{}, {"dupsort": True}, {"dupfixed": True}, {"reverse_key": True}, {"integerkey": True}]


@pytest.mark.parametrize("flags", KINDS, ids=str)
def test_it_gives_the_keys_that_a_cursor_gives(flags, each_engine, monkeypatch):
    monkeypatch.setattr(scan, "_CHUNK_KEYS", 200)
    env, rng = each_engine, random.Random(0)
    db = env.open_db(b"named", **flags)
    has_duplicates = db.flags()["dupsort"]
    with env.begin(db, write=True) as txn:
        for _ in range(1500):
            key = rng.randbytes(8 if "integerkey" in flags else rng.choice([1, 2, 7, 20, 511]))
            for value in range(
                rng.choice([1, 1, 3, 600]) if has_duplicates and key < b"\x08" else 1
            ):
                size = 0 if has_duplicates else rng.choice([0, 1, 100, 5000])
                txn.put(key, struct.pack("I", value) + bytes(size))
            if rng.random() < 0.2:
                txn.delete(rng.randbytes(8 if "integerkey" in flags else 1))
    scanned = [key for chunk in scan.scan(env._filters, db._filter) for key in chunk.keys]
    assert scanned == list(env.begin(db).cursor().iternext_nodup())


def test_both_kernels_read_whole_pages(each_engine):
    layout, in_order = each_engine._store.page_layout(), sorted(STORED)
    with each_engine.begin(buffers=True) as txn:
        pages = [kernel.keys_from(key, *layout) for key in txn.cursor().iternext(values=False)]
        for at, key in enumerate(txn.cursor().iternext(values=False)):
            assert pages[at] == twin_pages.keys_from(key, *layout)
            assert pages[at] == in_order[at : at + len(pages[at])]
    assert len(pages[0]) > 50


@pytest.mark.parametrize("keys_from", [kernel.keys_from, twin_pages.keys_from])
def test_a_page_that_is_being_overwritten_is_never_read_past(keys_from, env):
    layout, rng = env._store.page_layout(), random.Random(0)
    with env.begin(buffers=True) as txn:
        key = next(txn.cursor().iternext(values=False))
        address = bitarray(buffer=key).buffer_info()[0]
        page = ctypes.string_at(address - address % layout[0], layout[0])
        start, size, lengths = address % layout[0], len(key), set()
    memory = mmap.mmap(-1, layout[0])
    for _ in range(2000):
        memory[:] = page
        memory[rng.randrange(rng.choice([24, 300, layout[0]]))] = rng.randrange(256)
        found = keys_from(memoryview(memory)[start : start + size], *layout)
        assert found == twin_pages.keys_from(memoryview(memory)[start : start + size], *layout)
        lengths.add(len(found))
    assert 1 in lengths
    assert max(lengths) > 50


def test_large_values_are_not_read_from_the_disk(tmp_path, open_guarded):
    with lmdb.open(str(tmp_path), map_size=MAP_SIZE) as env, env.begin(write=True) as txn:
        for key in keys(b"image", 3000):
            txn.put(key, bytes(6000))
    env = open_guarded(tmp_path, readonly=True)
    with (tmp_path / "data.mdb").open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
    env.guard.rebuild()
    read = 512 * (resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before)
    if not read:
        pytest.skip("this file system has no disk behind it")
    assert read < 0.05 * (tmp_path / "data.mdb").stat().st_size
    assert env.guard.stats()["main"].keys == 3000
    mappings = Path("/proc/self/smaps").read_text().split(f"{tmp_path}/data.mdb")[1:]
    flags = {flag for one in mappings for flag in re.search("VmFlags:(.*)", one)[1].split()}
    assert "rd" in flags
    assert "rr" not in flags  # read-ahead is back, for the program's own reads


def active_readers(env):
    return [line for line in env.readers().splitlines()[1:] if not line.endswith("-")]


# Makes scans slow, and has `scanning` tell when one has a transaction open.
SLOW_SCANS = """
import multiprocessing, signal, time
from bloomguard.lmdb._upkeep import scan
scanning = multiprocessing.get_context("fork").Event()
keys_from = scan.keys_from
scan.keys_from = lambda *page: (scanning.set(), time.sleep(pause), keys_from(*page))[-1]
def in_a_worker(work):
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    return worker
def scan_for_misses(env):
    env.get_many([b"absent"] * 1000)
    scanning.wait()
"""


def test_a_worker_that_exits_in_mid_scan_leaves_no_reader(path, peer):
    write_plainly(path, keys(b"more", 5000))
    peer.run(SLOW_SCANS + "pause = 0.1")
    with lmdb.open(str(path)) as plain:
        peer.run(
            f"def work(): global env; scan_for_misses(env := guarded.open({str(path)!r}))\n"
            "in_a_worker(work).join()"
        )
        assert not active_readers(plain)


@pytest.mark.parametrize("store", ["env", "(env.close(), guarded.open(path))[1]"])
def test_a_writer_frees_the_reader_of_a_scan_that_was_killed(store, path, open_guarded, peer):
    """With an inherited store, that reader carries the pid of a process that is alive."""
    env = open_guarded(path)
    peer.open("guarded", path, background=True).run(
        SLOW_SCANS + f"pause, path = 600, {str(path)!r}"
    )
    peer.run(f"worker = in_a_worker(lambda: (scan_for_misses(own := {store}), time.sleep(600)))")
    peer.run("scanning.wait(); kept = env.begin()")
    fill(env, [b"beside a live scan"])
    assert len(active_readers(env)) == 2
    peer.run("worker.kill(); worker.join()")
    for number in range(3000):
        env.put(b"counter", b"%d" % number)
        if len(active_readers(env)) == 1:
            break
    assert len(active_readers(env)) == 1
    peer.run("kept.abort()")
    assert not active_readers(env)
    env.guard.rebuild()
    assert_guarded(env)


def test_the_next_to_open_frees_it_too(path, open_guarded, new_peer):
    plain, scanner = (
        new_peer().open("lmdb", path),
        new_peer().open("guarded", path, background=True),
    )
    scanner.run(SLOW_SCANS + "pause = 600; scan_for_misses(env)")
    scanner.kill()
    assert str(scanner.process.pid) in plain.value("env.readers()")
    assert not active_readers(open_guarded(path, readonly=True))
