"""No holder of the commit lock can hold up a writer for long, or leave it locked."""

import threading

import pytest

from bloomguard._runtime import waiting
from bloomguard.lmdb._files import commit_lock
from tests.lmdb.helpers import (
    assert_guarded,
    assert_not_answering,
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
        patch.setattr(waiting.time, "sleep", sleeps.append)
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
