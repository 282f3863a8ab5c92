"""Real stores and real processes for the LMDB tests."""

import ast
import subprocess
import sys
import threading
from pathlib import Path

import lmdb

from bloomguard.lmdb._api.database import filter_of

ROOT = Path(__file__).parents[2]
MAP_SIZE = 2**26
PATIENCE = 60  # seconds; only a failing test waits this long
# Code for a process whose commits must stay guarded, however long a busy machine stalls others.
BE_PATIENT = f"""
from bloomguard.lmdb._lookup import changes, proof
changes.WRITER_PATIENCE = proof._SECONDS_FOR_A_WRITER = {PATIENCE}
"""

_SERVE = """
import os, sys, lmdb, bloomguard.lmdb as guarded
scope = {"os": os, "lmdb": lmdb, "guarded": guarded}
for line in sys.stdin:
    scope["result"] = None
    try:
        exec(eval(line), scope)
        print(repr((True, scope["result"])), flush=True)
    except Exception as error:
        print(repr((False, f"{type(error).__name__}: {error}")), flush=True)
"""


def keys(prefix, count):
    return [b"%s-%d" % (prefix, number) for number in range(count)]


STORED = keys(b"stored", 300)
ABSENT = keys(b"absent", 300)


def fill(env, some_keys, db=None):
    with env.begin(db, write=True) as txn:
        for key in some_keys:
            txn.put(key, b"value")


def write_plainly(path, some_keys, **options):
    with lmdb.open(str(path), **{"map_size": MAP_SIZE, "sync": False, **options}) as env:
        fill(env, some_keys)


def filter_files(path):
    return set(path.glob("bloomguard.*.filter"))


def our_files(path):
    return {file for file in path.iterdir() if file.name not in ("data.mdb", "lock.mdb")}


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name == "bloomguard-lmdb"]


def miss(env, count, db=None):
    """Look up absent keys, as a program would, and return how many of them skipped LMDB."""
    counts = filter_of(db or env.open_db()).lookup_counts  # stats() would ask for a filter
    before = counts().skipped
    assert env.get_many(keys(b"missed", count), db=db) == [None] * count
    return counts().skipped - before


def total_skipped(env):
    return sum(stats.skipped for stats in env.guard.stats().values())


def state(env, name="main"):
    return env.guard.stats()[name].state


def assert_same_answers(env, db=None):
    """A cursor is never guarded, so it is the oracle."""
    with env.begin(db) as txn:
        for key in txn.cursor().iternext_nodup():
            assert txn.get(key) is not None
            assert env.get(key, db=db) is not None


def assert_guarded(env, db=None, absent=ABSENT):
    """Every stored key is found, and LMDB is really skipped for absent ones."""
    assert_same_answers(env, db)
    before = total_skipped(env)
    assert env.get_many(absent, db=db) == [None] * len(absent)
    assert [env.get(key, db=db) for key in absent] == [None] * len(absent)
    assert total_skipped(env) - before > 1.8 * len(absent)


def assert_not_answering(env, db=None):
    assert_same_answers(env, db)
    before = total_skipped(env)
    assert env.get_many(ABSENT, db=db) == [env.get(key, db=db) for key in ABSENT]
    assert total_skipped(env) == before


class PeerError(Exception):
    pass


class Peer:
    """Another process, which runs the code it is sent and returns `result`."""

    def __init__(self):
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=ROOT,
        )

    def send(self, code):
        print(repr(code), file=self.process.stdin, flush=True)

    def receive(self):
        succeeded, result = ast.literal_eval(self.process.stdout.readline())
        if not succeeded:
            raise PeerError(result)
        return result

    def run(self, code):
        self.send(code)
        return self.receive()

    def value(self, expression):
        return self.run(f"result = {expression}")

    def open(self, module, path, **options):
        options = {"map_size": MAP_SIZE, "max_dbs": 4, "sync": False, **options}
        if module == "guarded":
            options.setdefault("background", False)
        self.run(f"env = {module}.open({str(path)!r}, **{options!r})")
        return self

    def be_patient(self):
        self.run(BE_PATIENT)
        return self

    def put(self, key, name=None):
        self.run(
            f"db = env.open_db({name!r})\n"
            f"with env.begin(db, write=True) as txn: txn.put({key!r}, b'value')"
        )

    def finds_commit_lock_free(self):
        return self.run(
            "try: result = env._filters.files.commit_lock.run(lambda: True, 0)\n"
            "except guarded._files.commit_lock.BusyError: result = False"
        )

    def exit(self):
        self.process.communicate(timeout=PATIENCE)
        return self.process.returncode

    def kill(self):
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            pipe.close()
