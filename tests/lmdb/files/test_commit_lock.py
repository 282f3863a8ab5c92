"""No holder of the commit lock can hold up a writer for long, or leave it locked."""

import contextlib
import itertools
import sys
import threading

import pytest

import bloomguard.lmdb as guarded
from bloomguard.lmdb._files import commit_lock
from tests.lmdb.helpers import (
    STORED,
    assert_guarded,
    assert_not_answering,
    assert_same_answers,
    fill,
    keys,
)

HOLD = """
import time
env._filters.files.commit_lock.run(lambda: (print((True, None), flush=True), time.sleep(600)))
"""


def test_a_stalled_reader_costs_writers_one_short_wait(env, path, peer, monkeypatch):
    peer.open("guarded", path, readonly=True).run(HOLD)
    env.put(b"first", b"v")
    sleeps = []
    with monkeypatch.context() as patch:
        patch.setattr(commit_lock.time, "sleep", sleeps.append)
        for key in keys(b"later", 50):
            env.put(key, b"v")
    assert len(sleeps) <= 1
    assert_not_answering(env)
    peer.kill()
    env.guard.rebuild()
    env.put(b"last", b"v")
    assert_guarded(env)


@pytest.mark.parametrize(
    "first", [lambda env: env.put(b"k", b"v"), lambda env: env.guard.rebuild()]
)
def test_the_lock_of_a_killed_process_is_free(first, env, path, peer):
    peer.open("guarded", path).run(HOLD)
    peer.kill()
    first(env)
    env.put(b"new", b"v")
    assert_guarded(env)


def test_a_process_that_stalls_while_joining_stops_no_writer(env, path, new_peer):
    new_peer().run(
        "from bloomguard.lmdb._files import locks\n"
        f"lock = locks.exclusive(open({str(path / 'bloomguard.ledger')!r}, 'r+b'), locks.JOINING)\n"
        "lock.__enter__()"
    )
    new_peer().open("guarded", path).put(b"theirs")
    assert_not_answering(env)


def test_it_excludes_other_threads(env):
    lock, outcomes = env._filters.files.commit_lock, []

    def try_it():
        with pytest.raises(commit_lock.BusyError):
            lock.run(list, patience=0)
        outcomes.append("busy")

    thread = threading.Thread(target=try_it)
    lock.run(lambda: (thread.start(), thread.join()))
    assert outcomes == ["busy"]


def test_a_close_that_interrupts_a_commit_keeps_its_lock(env, path, peer, monkeypatch):
    monkeypatch.setattr(commit_lock.CommitLock.run, "__defaults__", (0.01,))
    peer.open("guarded", path)
    close = env.close  # as a signal handler might
    assert not env._filters.files.commit_lock.run(lambda: close() or peer.finds_commit_lock_free())
    assert peer.finds_commit_lock_free()
    peer.run("env.guard.compact()")  # the first process has let go of everything


def is_interrupted(work, step, error):
    """Raise at the `step`th place where Python would run a signal handler. False if none came."""
    places, raised = itertools.count(), []

    def interrupt(_frame, event, _argument):
        if event in ("call", "c_return") and next(places) == step:
            raised.append(error)
            raise error

    try:
        sys.setprofile(interrupt)
        work()
    except error:
        return True
    finally:
        sys.setprofile(None)
    assert not raised, "the exception was swallowed"
    return False


SIGNALLED = [KeyboardInterrupt, TimeoutError, ValueError]


@pytest.mark.parametrize("error", SIGNALLED)
def test_a_signal_anywhere_in_a_commit_is_raised_and_hides_no_key(error, env, path, peer):
    peer.open("guarded", path)
    for step in itertools.count():
        txn, key = env.begin(write=True), b"step-%d" % step
        txn.put(key, b"v")
        env._filters.next_look = 0  # so that the commit looks for files
        txn._changes.unusual = True  # and the C kernel leaves it to Python
        if not is_interrupted(txn.commit, step, error):
            break
        assert peer.finds_commit_lock_free()
        with contextlib.suppress(guarded.Error):  # a program that carries on
            txn.put(b"interrupted", b"v")
            txn.commit()
        with env.begin() as reader:
            assert reader.get(key) == reader.cursor().get(key)
        env._filters.files.ledger.give_up(env.info()["last_txnid"])  # spares the rebuild a wait
        env.guard.rebuild()
    assert step > 30


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_anywhere_in_a_rebuild_leaks_no_lock(tmp_path, open_guarded, peer):
    env = open_guarded(tmp_path / "small")
    fill(env, STORED[:2])
    env.guard.rebuild()
    peer.open("guarded", tmp_path / "small")
    for step in itertools.count():
        with contextlib.suppress(AssertionError):  # the clean-up of a library's generator
            if not is_interrupted(env.guard.rebuild, step, KeyboardInterrupt):
                break
        assert peer.finds_commit_lock_free()
        assert not peer.value("env._filters.files._is_build_locked()")
        env.put(b"step", b"%d" % step)
        assert_same_answers(env)
    assert step > 100
    assert_guarded(env)
