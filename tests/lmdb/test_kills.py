"""SIGKILL at any step hides no key, loses no data and leaves no lock held."""

import random
import subprocess
import sys

import pytest

from tests.lmdb.helpers import ROOT, STORED, PeerError, assert_guarded, assert_same_answers, fill
from tests.lmdb.killer import OPERATIONS
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "operation",
    [pytest.param(name, marks=[] if name == "write" else pytest.mark.slow) for name in OPERATIONS],
)
def test_killed_at_every_step(operation, tmp_path):
    command = [sys.executable, "-m", "tests.lmdb.killer", operation, tmp_path / "store"]
    assert int(subprocess.check_output(command, cwd=ROOT)) > 30


def test_writers_killed_at_random_in_the_kernel(path, open_guarded, peer, monkeypatch):
    monkeypatch.setattr("bloomguard.lmdb._lookup.proof._SECONDS_FOR_A_WRITER", 0.01)
    env, rng = open_guarded(path), random.Random(0)
    env.guard.rebuild()
    peer.open("guarded", path).run(FORK_A_BUSY_WRITER)
    for _ in range(30):
        peer.run(f"write_for({rng.uniform(0.001, 0.01)})")
        assert_same_answers(env)
        assert peer.finds_commit_lock_free()
        env.begin(write=True).abort()  # LMDB shows readers a dead writer's commit only after this
        env.guard.rebuild()
    assert env.stat()["entries"] > len(STORED) + 30
    assert_guarded(env)


FORK_A_BUSY_WRITER = """
import signal
def write_for(seconds):
    if not (child := os.fork()):
        signal.setitimer(signal.ITIMER_REAL, seconds)  # SIGALRM kills as SIGKILL does
        while True:
            with env.begin(write=True) as txn:
                for key in [os.urandom(8), os.urandom(8)]:
                    txn.get(key) or txn.put(key, b"v")
    os.waitpid(child, 0)
"""

STOP_AFTER_THE_SWAP = """
import bloomguard.lmdb._upkeep.compaction as compaction, time
compaction.sync_directory = lambda _: (print((True, None), flush=True), time.sleep(600))
env.guard.compact()
"""


def test_a_process_waiting_to_open_is_not_misled_by_a_killed_compaction(
    path, open_guarded, new_peer
):
    """With the old file's even transaction id, it would see the new file as empty."""
    with open_guarded(path) as env:
        fill(env, [b"second commit"])
    compactor, waiter = new_peer().open("guarded", path), new_peer()
    compactor.run(STOP_AFTER_THE_SWAP)
    waiter.send(f"result = lmdb.open({str(path)!r}).begin().get({STORED[0]})")
    with open("/proc/locks") as locks:
        blocked = f"READ {waiter.process.pid} "
        eventually(lambda: not locks.seek(0) and blocked in " ".join(locks.read().split()))
    compactor.kill()
    with pytest.raises(PeerError, match="InvalidError"):
        waiter.receive()
    assert open_guarded(path).get(STORED[0]) == b"value"
