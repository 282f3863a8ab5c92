"""An exception from a signal handler always arrives, and leaves a guard that works."""

import contextlib
import itertools
import random
import shutil
import threading

import pytest

import bloomguard.lmdb as guarded
from bloomguard._runtime.waiting import BusyError, wait_until
from tests.lmdb.helpers import (
    ABSENT,
    PATIENCE,
    STORED,
    assert_guarded,
    assert_same_answers,
    fill,
    miss,
    write_plainly,
)
from tests.lmdb.interrupting import at_calls, at_lines, interrupted
from tests.support.interrupting import TimeIsUp

ERRORS = [TimeIsUp, KeyboardInterrupt, TimeoutError, ValueError]

each_place = pytest.mark.parametrize("places", [at_lines, at_calls])


def steps():
    """Each step's number, and the exception to raise there."""
    rng = random.Random(19)
    return ((step, rng.choice(ERRORS)) for step in itertools.count())


def assert_nothing_is_held(env, arrived):
    """The exception is still alive, as it is in the program's `except` block."""
    store, files, found = env._store, env._filters.files, []

    def look():
        for lock in (store.scan_lock, store.compaction_lock, env._filters._changing_files):
            with contextlib.ExitStack() as stack:
                found.append(lock.acquire(timeout=PATIENCE) and stack.callback(lock.release))
        with contextlib.suppress(BusyError):
            found.append(files is None or files.commit_lock.run(lambda: True, PATIENCE))

    thread = threading.Thread(target=look)
    thread.start()
    thread.join()
    assert list(map(bool, found)) == [True] * 4, arrived
    env.begin(write=True).abort()


@each_place
def test_in_the_lookup_that_asks_for_the_first_filter(places, tmp_path, open_guarded, monkeypatch):
    monkeypatch.setattr("bloomguard.lmdb._upkeep.build.SECONDS_BETWEEN_LOOKS", 0)
    for step, error in steps():
        write_plainly(tmp_path / "store", STORED[:5])
        with open_guarded(tmp_path / "store", background=True) as env:
            miss(env, 255)
            if not (arrived := interrupted(lambda: env.get(b"absent"), places, step, error)):
                break
            assert_nothing_is_held(env, arrived)
            env._main._filter.misses += 5000  # as if the program went on missing
            assert wait_until(lambda: bool(miss(env, 20)) or None, PATIENCE), arrived
            assert env.get_many(STORED[:5]) == [b"value"] * 5
        shutil.rmtree(tmp_path / "store")
    assert step > 50


@each_place
def test_in_a_lookup_that_takes_up_a_new_filter(places, env, path, peer):
    peer.open("guarded", path)
    for step, error in steps():
        peer.run(f"env.guard.rebuild(); env.put(b'theirs-{step}', b'v')")
        if not (arrived := interrupted(lambda: env.get(b"absent"), places, step, error)):
            break
        assert_nothing_is_held(env, arrived)
        assert env.get(b"theirs-%d" % step) == b"v"
        assert miss(env, 50) > 40
    assert step > 30


def take_the_long_way(env, monkeypatch):
    """Have the C kernel leave each write to Python, as it does every few milliseconds."""
    monkeypatch.setattr("bloomguard.lmdb._lookup.store_filters.SECONDS_BETWEEN_LOOKS", 0)
    env._filters.next_look = 0
    env._filters.watch_ledger(None)


@each_place
def test_in_a_write_and_its_commit(places, env, monkeypatch):
    take_the_long_way(env, monkeypatch)
    for step, error in steps():
        key, begun = b"step-%d" % step, []

        def write(key=key, begun=begun):
            begun.append(env.begin(write=True))
            begun[0].put(bytearray(key), b"v")
            assert begun[0].get(key) == b"v"
            begun[0].cursor().putmulti([(key + b"+", b"v")])
            begun[0].commit()

        if not (arrived := interrupted(write, places, step, error)):
            break
        for txn in begun:
            with contextlib.suppress(guarded.Error):  # a program that carries on
                txn.put(key + b"!", b"v")
                txn.commit()
        assert_nothing_is_held(env, arrived)
        with env.begin() as reader:
            for one in (key, key + b"+", key + b"!"):
                assert reader.get(one) == env.get(one) == reader.cursor().get(one), arrived
        if not miss(env, 5):
            env._filters.files.ledger.give_up(env.info()["last_txnid"])  # spares the rebuild a wait
            env.guard.rebuild()
    assert step > 100
    assert_guarded(env)


@each_place
def test_in_a_write_that_finds_another_processs_files(places, path, open_guarded, peer):
    peer.open("guarded", path).run("env.guard.rebuild()")
    env = open_guarded(path)
    for step, error in steps():
        env._filters.leave_files()
        env._filters.next_look = 0
        if not (arrived := interrupted(lambda: env.begin(write=True), places, step, error)):
            break
        assert_nothing_is_held(env, arrived)
        env._filters.next_look = 0
        for number in range(3):
            env.put(b"step", b"%d" % number)
        assert env._filters.files.ledger.covered == env.info()["last_txnid"], arrived
    assert step > 100
    assert_guarded(env)


@pytest.mark.slow
def test_ctrl_c_anywhere_in_a_rebuild_leaks_no_lock(tmp_path, open_guarded):
    env = open_guarded(tmp_path / "small")
    fill(env, STORED[:2])
    env.guard.rebuild()
    for step in itertools.count():
        if not (arrived := interrupted(env.guard.rebuild, at_calls, step, KeyboardInterrupt)):
            break
        assert_nothing_is_held(env, arrived)
        assert not env._filters.files._is_build_locked()
        env.put(b"step", b"%d" % step)
        assert_same_answers(env)
    assert step > 100
    assert_guarded(env, absent=ABSENT[:50])
