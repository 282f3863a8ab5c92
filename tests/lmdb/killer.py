"""Runs an operation again and again in a child, which gets SIGKILL one line later each time.

Usage: python -m tests.lmdb.killer OPERATION DIRECTORY. Prints the number of kills.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import bloomguard.lmdb as guarded
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._upkeep import build, compaction
from tests.lmdb.helpers import ABSENT, assert_guarded, assert_same_answers, keys, write_plainly

STORED = keys(b"stored", 10)

# For each operation: the modules whose lines are steps, and whether another process looks on.
OPERATIONS = {
    "write": ({"changes", "proof", "filter_file", "commit_lock", "ledger"}, True),
    "look up and write": ({"changes", "proof", "filter_file"}, True),
    "rebuild": ({"proof", "build", "scan", "shared"}, True),
    "create": ({"joining", "paths", "commit_lock"}, True),
    "save": ({"shared", "ledger"}, False),
    "compact": ({"compaction", "joining"}, False),
}


def open_store(path):
    return guarded.open(path, sync=False, background=False)


def die_at(step, modules):
    files = {str(*Path(guarded.__file__).parent.glob(f"*/{module}.py")) for module in modules}
    lines = set()

    def trace(frame, event, _arg):
        if frame.f_code.co_filename not in files:
            return None
        lines.add((frame.f_code, frame.f_lineno))
        if len(lines) > step:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    sys.settrace(trace)


def write(env):
    with env.begin(write=True) as txn:
        txn.put(b"in flight", b"value")
        txn._changes.unusual = True


def de_duplicate(env):
    with env.begin(write=True) as txn:
        for key in keys(b"in flight", 4):
            assert txn.get(key) or txn.put(key, b"value")
        txn._changes.unusual = True


def victim(operation, path, step):
    env = open_store(path)
    env.put(b"committed", b"value")
    env._filters.keys_held = 2
    if "write" in operation:
        env._filters.watch_ledger(None)  # leaves it to Python, which has lines to be killed at
    if operation == "rebuild":
        with env._raw.begin(write=True) as txn:
            txn.put(b"unguarded", b"value")
    die_at(step, OPERATIONS[operation][0])
    {
        "write": lambda: write(env),
        "look up and write": lambda: de_duplicate(env),
        "create": env.guard.rebuild,
        "rebuild": env.guard.rebuild,
        "save": env.close,
        "compact": env.guard.compact,
    }[operation]()


def was_killed(operation, path, step):
    shutil.rmtree(path, ignore_errors=True)
    write_plainly(path, STORED)
    if operation != "create":
        with open_store(path) as env:
            env.guard.rebuild()
    wait, go = os.pipe()
    if not (child := os.fork()):
        try:
            os.read(wait, 1)
            victim(operation, path, step)
            os._exit(0)
        finally:
            os._exit(1)
    onlooker = open_store(path) if OPERATIONS[operation][1] else None
    os.write(go, b".")
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    with onlooker or open_store(path) as env:
        assert env.get_many([*STORED, b"committed"]) == [b"value"] * (len(STORED) + 1)
        assert_same_answers(env)
        env.put(b"afterwards", b"value")
        assert_same_answers(env)
        env.guard.compact() if any(path.glob("*.compacting")) else env.guard.rebuild()
        assert_guarded(env, absent=ABSENT[:20])
        assert env._filters.files.ledger.scan_reader is None
    assert len([file for file in path.rglob("*") if file.is_file()]) == 4  # nothing left over
    os.close(wait)
    os.close(go)
    return status != 0


if __name__ == "__main__":
    proof._SECONDS_FOR_A_WRITER = 0.001  # the writers here are dead, not slow
    build.SECONDS_BETWEEN_LOOKS = 0  # and none of them is running during a build
    compaction.is_mapped_elsewhere = lambda path: False  # it reads the maps of every process
    os.fsync = lambda descriptor: None  # a kill loses nothing that was written
    operation, path = sys.argv[1], Path(sys.argv[2])
    print(next(step for step in itertools.count() if not was_killed(operation, path, step)))
