"""Online rebuilds, asked for or not."""

import threading
import tracemalloc

import pytest

from bloomguard import BloomguardError
from tests.lmdb.helpers import (
    PATIENCE,
    STORED,
    assert_guarded,
    assert_not_answering,
    fill,
    filter_files,
    keys,
    our_files,
    state,
    write_plainly,
)
from tests.support.waiting import eventually

MANY = keys(b"many", 10_000)  # several chunks of a scan


@pytest.fixture
def large(path, open_guarded):
    write_plainly(path, MANY)
    return open_guarded(path)


def once(action):
    """A progress callback that acts after the scan's first chunk."""
    pending = [action]
    return lambda *_: pending and pending.pop()()


def assert_whole(env):
    report = env.guard.verify()
    assert (report.checked, report.missing) == ({"main": env.stat()["entries"]}, {"main": 0})


def test_a_rebuild_cannot_be_nested(env):
    with pytest.raises(BloomguardError, match="already rebuilding"):
        env.guard.rebuild(progress=lambda *_: env.guard.rebuild())
    assert_guarded(env)


def test_progress_counts_up_to_the_total(large):
    calls = []
    large.guard.rebuild(progress=lambda *call: calls.append((*call, state(large))))
    total = len(MANY) + len(STORED)
    assert len(calls) > 1
    assert calls == sorted(calls)
    assert calls[-1] == ("main", total, total, "building")


def test_commits_during_a_scan_reach_the_new_filter(large, path, peer):
    peer.open("guarded", path)
    writes = once(lambda: (peer.put(b"a: passed"), large.put(b"b: passed", b"v")))
    large.guard.rebuild(progress=writes)
    assert_whole(large)


def test_a_scan_resumes_after_its_last_key_was_deleted(large):
    in_order, deleted = sorted(MANY + STORED), []

    def delete_last_scanned(_name, done, _total):
        deleted.append(large.delete(in_order[done - 1]))

    large.guard.rebuild(progress=delete_last_scanned)
    assert deleted.count(True) > 1
    assert_whole(large)


def test_a_database_dropped_during_its_scan_does_not_fail_the_rebuild(env):
    db = env.open_db(b"named")
    fill(env, MANY, db)

    def drop(name, _done, _total):
        if name == "named":
            with env.begin(write=True) as txn:
                txn.drop(db)

    env.guard.rebuild(progress=drop)
    assert_guarded(env)


def test_an_unguarded_commit_restarts_the_scan(large, path, peer):
    peer.open("lmdb", path)
    large.guard.rebuild(progress=once(lambda: peer.put(b"a: passed")))
    assert_whole(large)


def test_a_rebuild_gives_up_on_a_constant_unguarded_writer(large):
    with pytest.raises(BloomguardError, match="unguarded writer"):
        large.guard.rebuild(progress=lambda *_: fill(large._raw, [b"a"]))
    assert state(large) == "stale"
    assert large.get(b"a") == b"value"


def test_a_transaction_that_spans_a_whole_rebuild(env):
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        env.guard.rebuild()
    assert_guarded(env)


def test_a_scan_that_fails_leaves_the_old_filter(large, path):
    large.guard.rebuild()
    files = our_files(path)
    with pytest.raises(ZeroDivisionError):
        large.guard.rebuild(progress=lambda *_: 1 / 0)
    assert our_files(path) == files
    assert_whole(large)


def test_a_first_scan_that_fails_is_neither_used_nor_saved(large, path, open_guarded):
    with pytest.raises(BloomguardError, match="closed"):
        large.guard.rebuild(progress=once(large.close))
    assert state(open_guarded(path)) == "stale"


def test_a_scan_pins_no_pages_and_survives_a_resize(large):
    def look(*_):
        assert "no active readers" in large.readers()
        large.set_mapsize(large.info()["map_size"] + 2**20)

    large.guard.rebuild(progress=look)
    assert_whole(large)


def test_a_scan_never_costs_a_lookup_its_reader_slot(tmp_path, open_guarded):
    write_plainly(tmp_path / "store", MANY, max_readers=1)
    env = open_guarded(tmp_path / "store", max_readers=1)
    done, builds = threading.Event(), []

    def rebuild_when_there_is_room():
        while not done.is_set():
            try:
                env.guard.rebuild()
            except BloomguardError as error:
                builds.append("maxreaders" in str(error))
            else:
                builds.append(True)

    thread = threading.Thread(target=rebuild_when_there_is_room)
    thread.start()
    try:
        while len(builds) < 20:
            assert env.get(MANY[0]) == b"value"
    finally:
        done.set()
        thread.join()
    assert all(builds)


def test_a_scan_streams(path, open_guarded):
    write_plainly(path, keys(b"many", 60_000))
    env = open_guarded(path)
    tracemalloc.start()
    try:
        env.guard.rebuild()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1_500_000  # all the keys at once would take twice that


def false_positive_share(env, absent):
    before = env.guard.stats()["main"].skipped
    assert env.get_many(absent) == [None] * len(absent)
    return 1 - (env.guard.stats()["main"].skipped - before) / len(absent)


def test_back_within_its_rate_after_growing_100_fold(path, open_guarded):
    env = open_guarded(path, background=True)
    assert env.guard.wait_ready(PATIENCE)
    for batch in range(10):
        fill(env, keys(b"%d" % batch, 10 * len(STORED)))
    eventually(lambda: env.guard.stats()["main"].expected_rate <= 0.01)
    assert false_positive_share(env, keys(b"absent", 10_000)) < 0.015


def test_back_within_its_rate_after_all_keys_are_replaced(path, open_guarded):
    env = open_guarded(path, background=True)
    assert env.guard.wait_ready(PATIENCE)
    with env.begin(write=True) as txn:
        for key in STORED:
            txn.put(b"new " + key, txn.pop(key))
    eventually(lambda: false_positive_share(env, STORED) < 0.02)
    assert_guarded(env)


def test_overwrites_do_not_count_as_growth(env):
    for _ in range(5):
        fill(env, STORED)
    assert env.guard.stats()["main"].keys == len(STORED)


def test_a_memory_limit_warns_and_costs_only_accuracy(path, open_guarded):
    env = open_guarded(path, memory_limit=128)
    with pytest.warns(RuntimeWarning, match="memory_limit"):
        env.guard.rebuild()
    assert env.guard.stats()["main"].nbytes <= 128
    assert env.get_many(STORED) == [b"value"] * len(STORED)
    assert 0.05 < false_positive_share(env, keys(b"absent", 2000)) < 0.9


@pytest.mark.parametrize("options", [{"background": False}, {"background": True, "lock": False}])
def test_no_thread_and_no_build(options, path, open_guarded):
    threads = set(threading.enumerate())
    env = open_guarded(path, **options)
    assert set(threading.enumerate()) <= threads
    assert not env.guard.wait_ready()
    assert_not_answering(env)
    assert env.guard.verify().unused == ("main",)
    env.guard.rebuild()
    env.put(b"new", b"v")
    assert_guarded(env)


def test_opening_does_not_wait_for_a_scan(path, open_guarded, peer):
    peer.open("guarded", path).run(
        "lock = env._filters.files_to_build_in().build_lock(); lock.__enter__()"
    )
    env = open_guarded(path, background=True)
    assert not env.guard.wait_ready(0.05)
    assert state(env) == "building"
    assert_not_answering(env)
    peer.kill()
    assert env.guard.wait_ready(PATIENCE)


def test_verify_finds_a_damaged_filter_and_stops_it(env, path):
    [file] = filter_files(path)
    with file.open("r+b") as opened:
        opened.seek(128)
        opened.write(bytes(640))
    report = env.guard.verify()
    assert not report
    assert 0 < report.missing["main"] < report.checked["main"]
    assert_not_answering(env)
