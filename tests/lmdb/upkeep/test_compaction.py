"""Compaction swaps the data file only when that loses nobody's writes."""

import threading
from pathlib import Path

import pytest

from bloomguard import CompactionError
from bloomguard.lmdb._upkeep import compaction
from tests.lmdb.helpers import (
    MAP_SIZE,
    STORED,
    PeerError,
    assert_guarded,
    fill,
    keys,
    write_plainly,
)
from tests.support.waiting import eventually

DELETED = keys(b"deleted", 3000)


def bloat(env):
    fill(env, DELETED)
    with env.begin(write=True) as txn:
        for key in DELETED:
            txn.delete(key)


def test_reclaims_space_and_forgets_deleted_keys(each_engine, tmp_path, open_guarded):
    env, data = each_engine, tmp_path / "engine/data.mdb"
    db = env.open_db(b"named", dupsort=True)
    fill(env, [b"k"], db)
    bloat(env)
    data.chmod(0o640)
    size = data.stat().st_size
    env.guard.compact()
    assert data.stat().st_size < size / 2
    assert data.stat().st_mode & 0o777 == 0o640
    assert env.info()["map_size"] == MAP_SIZE
    env.put(b"k", b"another", db=db)
    assert list(env.begin(db).cursor()) == [(b"k", b"another"), (b"k", b"value")]
    assert env.get_many(STORED) == [b"value"] * len(STORED)
    assert_guarded(env, absent=DELETED)
    assert_guarded(env, db)
    env.guard.compact()
    env.close()
    assert_guarded(open_guarded(data.parent))


def test_a_single_file_behind_a_link_by_a_relative_path(tmp_path, open_guarded, monkeypatch):
    write_plainly(tmp_path / "real", STORED, subdir=False)
    (tmp_path / "link").symlink_to("real")
    monkeypatch.chdir(tmp_path)
    env = open_guarded("link", subdir=False)
    monkeypatch.chdir("/")
    env.guard.compact()
    assert (tmp_path / "link").is_symlink()
    assert (env.path(), env.stat()["entries"]) == ("link", len(STORED))
    assert_guarded(env)


def test_an_empty_store(tmp_path, open_guarded):
    env = open_guarded(tmp_path / "empty")
    env.guard.compact()
    env.put(b"k", b"v")
    assert_guarded(env)


def test_lmdbs_lock_is_still_held_afterwards(env, path, peer):
    env.guard.compact()
    with pytest.raises(PeerError, match="BlockingIOError"):
        peer.run(
            f"import fcntl\nwith open({str(path / 'lock.mdb')!r}, 'r+') as file:"
            " fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)"
        )
    peer.open("lmdb", path).put(b"theirs")
    assert env.get(b"theirs") == b"value"


def assert_refused(env, path, cause):
    inode = (path / "data.mdb").stat().st_ino
    with pytest.raises(CompactionError, match=cause):
        env.guard.compact()
    assert (path / "data.mdb").stat().st_ino == inode
    assert not list(path.glob("*.compacting"))


@pytest.mark.parametrize("module", ["lmdb", "guarded"])
def test_refused_while_another_process_has_the_store_open(module, env, path, peer):
    db = env.open_db(b"named")
    env.guard.rebuild()
    peer.open(module, path)
    assert_refused(env, path, "another process has the store open")
    assert_guarded(env, db)
    peer.put(b"theirs")
    assert env.get(b"theirs") == b"value"


HIDDEN_USERS = {
    "lost its lock": "env = lmdb.open(path); open(path + '/lock.mdb').close()",
    "takes no lock": "env = lmdb.open(path, lock=False)",
    "only has the file open": "file = open(path + '/data.mdb')",
}


@pytest.mark.parametrize("sees_processes", [True, False], ids=["with /proc", "lease alone"])
@pytest.mark.parametrize("user", HIDDEN_USERS)
def test_refused_beside_a_process_that_holds_no_lock(
    user, sees_processes, env, path, peer, monkeypatch
):
    if not sees_processes:  # as for another user's, or another container's
        monkeypatch.setattr(compaction, "is_mapped_elsewhere", lambda _: False)
    peer.run(f"path = {str(path)!r}; {HIDDEN_USERS[user]}")
    assert_refused(env, path, "another process has the store open")
    assert_guarded(env)
    assert peer.exit() == 0
    env.guard.compact()


def test_a_refusal_leaves_the_lock_table_of_such_a_process_alone(env, path, peer, monkeypatch):
    monkeypatch.setattr(compaction, "is_mapped_elsewhere", lambda _: False)
    peer.run(f"path = {str(path)!r}; {HIDDEN_USERS['lost its lock']}; txn = env.begin()")
    peer.run("open(path + '/lock.mdb').close()")
    assert_refused(env, path, "another process has the store open")
    assert str(peer.process.pid) in env.readers()
    peer.put(b"theirs")
    assert env.get(b"theirs") == b"value"


def test_a_process_that_opens_the_data_file_during_the_swap_harms_nobody(path, new_peer):
    """The kernel signals the holder of a lease, and the usual signal is fatal."""
    compactor, opener = new_peer().open("guarded", path), new_peer()
    compactor.run(PAUSE_UNDER_THE_LEASE)
    opener.send(f"result = lmdb.open({str(path)!r}, readonly=True).begin().get({STORED[0]})")
    eventually(lambda: "BREAKING" in Path("/proc/locks").read_text())
    assert compactor.run("") is None
    assert opener.receive() == b"value"


PAUSE_UNDER_THE_LEASE = """
import pathlib, sys
replace = pathlib.Path.replace
pause = lambda: (print((True, None), flush=True), sys.stdin.readline())
pathlib.Path.replace = lambda *paths: (pause(), replace(*paths))
env.guard.compact()
"""

FORK_A_WRITER = """
wait, go = os.pipe()
if not (child := os.fork()):
    os.close(go)
    os.read(wait, 1)
    env.put(b"child", b"v")
    os._exit(0)
"""


@pytest.mark.parametrize("parent_has_closed", [False, True])
def test_refused_while_a_fork_has_the_store_open(parent_has_closed, path, peer):
    peer.open("guarded", path).run(FORK_A_WRITER)
    if parent_has_closed:
        peer.run("env.close()")
        peer.open("guarded", path)
    with pytest.raises(PeerError, match="another process has the store open"):
        peer.run("env.guard.compact()")
    peer.run("os.close(go); os.waitpid(child, 0); env.guard.compact()")
    assert peer.value(f"env.get_many([b'child', {STORED[0]}])") == [b"v", b"value"]


@pytest.mark.parametrize("kind", ["read", "write"])
def test_refused_while_a_transaction_is_open(kind, env, path, monkeypatch):
    monkeypatch.setattr(compaction, "_SECONDS_FOR_TRANSACTIONS_TO_END", 0.01)
    with env.begin(write=kind == "write") as txn:
        assert_refused(env, path, f"a {kind} transaction is open")
        assert txn.get(STORED[0]) == b"value"
    env.guard.compact()  # `txn` is still referenced, but has ended
    assert_guarded(env)


@pytest.mark.parametrize(
    ("options", "cause"), [({"lock": False}, "lock=False"), ({"readonly": True}, "read-only")]
)
def test_refused_by_the_way_the_store_was_opened(options, cause, path, open_guarded):
    assert_refused(open_guarded(path, **options), path, cause)


def test_refused_if_a_process_came_wrote_and_left_during_the_copy(env, path, peer, monkeypatch):
    write_copy = compaction._write_copy

    def copy_then_visit(*args):
        write_copy(*args)
        peer.open("lmdb", path).put(b"theirs")
        peer.run("env.close()")

    monkeypatch.setattr(compaction, "_write_copy", copy_then_visit)
    assert_refused(env, path, "wrote to the store")
    assert env.get(b"theirs") == b"value"


def test_refused_when_the_copy_does_not_fit(path, peer):
    peer.open("guarded", path).run("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (200, 200))")
    with pytest.raises(PeerError, match="CompactionError: the disk is too full"):
        peer.run("env.guard.compact()")
    assert peer.value(f"env.get_many({STORED})") == [b"value"] * len(STORED)
    assert not list(path.glob("*.compacting"))


def test_threads_wait_for_the_swap_and_lose_nothing(path, open_guarded, monkeypatch):
    monkeypatch.setattr(compaction, "_SECONDS_FOR_TRANSACTIONS_TO_END", 60)
    env = open_guarded(path, background=True)
    done, written, found = threading.Event(), [], []

    def write():
        while not done.wait(0.001):
            key = b"new-%d" % len(written)
            env.put(key, b"v")
            written.append(key)

    def read():
        while not done.wait(0.0001):
            found.append(env.get(written[-1] if written else STORED[0]))

    def watch():
        while not done.wait(0.0001):
            env.guard.stats()

    threads = [threading.Thread(target=work) for work in (write, read, watch)]
    for thread in threads:
        thread.start()
    try:
        for round_number in range(5):
            eventually(lambda least=5 * round_number: len(written) > least and found)
            env.guard.compact()
        assert all(thread.is_alive() for thread in threads)
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert None not in found + env.get_many(written)


def test_a_handle_that_was_opened_beside_a_listing_reader_survives(env):
    with env.begin() as txn:
        assert env.dbs(txn) == []
        db = env.open_db(b"named", dupsort=True)
    env.put(b"k", b"1", db=db)
    env.guard.compact()
    env.put(b"k", b"2", db=db)
    assert list(env.begin(db).cursor()) == [(b"k", b"1"), (b"k", b"2")]
    assert_guarded(env, db)


def test_a_closed_handle_takes_no_room_from_open_ones(path, open_guarded):
    with open_guarded(path) as env:
        env.open_db(b"closed")
    env = open_guarded(path, max_dbs=1)
    txn = env.begin(write=True)
    env.open_db(b"closed", txn)
    txn.abort()
    env.guard.compact()
    heir = env.open_db(b"heir")
    env.put(b"k", b"v", db=heir)
    env.guard.compact()
    assert env.get(b"k", db=heir) == b"v"
