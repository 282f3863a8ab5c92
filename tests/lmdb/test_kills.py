"""SIGKILL at any step hides no key, loses no data and leaves no lock held."""

import subprocess
import sys

import pytest

from tests.lmdb.helpers import ROOT, STORED, PeerError, fill
from tests.lmdb.killer import OPERATIONS
from tests.support.waiting import eventually


@pytest.mark.parametrize("operation", OPERATIONS)
def test_killed_at_every_step(operation, tmp_path):
    command = [sys.executable, "-m", "tests.lmdb.killer", operation, tmp_path / "store"]
    assert int(subprocess.check_output(command, cwd=ROOT)) > 30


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
