"""What is trusted at the next open, and what happens when the files cannot be had."""

import logging
import os
import random
import shutil
import struct
import tempfile
from pathlib import Path

import pytest

from tests.lmdb.helpers import (
    ABSENT,
    STORED,
    PeerError,
    assert_guarded,
    assert_not_answering,
    fill,
    keys,
    our_files,
    state,
    write_plainly,
)

NOBODY = 65534


def test_reopening_needs_no_scan(each_engine, open_guarded):
    path = each_engine.path()
    each_engine.open_db(b"named")
    each_engine.guard.rebuild()
    each_engine.close()
    with open_guarded(path) as env:  # does not open the named database
        env.put(b"new", b"v")
    env = open_guarded(path)
    assert_guarded(env)
    assert_guarded(env, env.open_db(b"named"))


def test_a_normal_exit_saves_the_filter_and_waits_for_no_thread(path, open_guarded, peer):
    peer.open("guarded", path, background=True).run(
        "import threading, time\n"
        "assert env.guard.wait_ready(60) and env.put(b'new', b'v')\n"
        "began = threading.Event()\n"
        "hold = lambda: (env.begin(write=True), began.set(), time.sleep(600))\n"
        "threading.Thread(target=hold, daemon=True).start()\n"
        "began.wait()"
    )
    assert peer.exit() == 0
    assert_guarded(open_guarded(path))


def test_only_the_last_process_seals(env, path, open_guarded, peer):
    peer.open("guarded", path)
    env.close()
    peer.put(b"theirs")
    peer.kill()
    assert_not_answering(open_guarded(path))


def test_a_write_while_closed_is_noticed(env, path, open_guarded):
    env.close()
    write_plainly(path, [b"unguarded"])
    assert_not_answering(open_guarded(path))


@pytest.mark.parametrize("restore", [shutil.copyfile, shutil.copy2, shutil.move])
def test_a_backup_restored_and_written_up_to_the_same_id(restore, env, path, open_guarded):
    backup = shutil.copy2(path / "data.mdb", path.parent / "backup")
    fill(env, [b"first"])
    last_id = env.info()["last_txnid"]
    env.close()
    restore(backup, path / "data.mdb")
    write_plainly(path, [b"other"])
    env = open_guarded(path)
    assert env.info()["last_txnid"] == last_id
    assert_not_answering(env)


def test_another_error_rate_means_another_filter(env, path, open_guarded):
    env.close()
    assert state(open_guarded(path, error_rate=0.0001)) == "stale"


def patched(offset, format, value):
    def damage(data):
        struct.pack_into(format, data, offset, value)
        return data

    return damage


def flipped(data, bit=-1):
    data[bit // 8] ^= 1 << bit % 8
    return data


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[:-64],
    "cut in the header": lambda data: data[:20],
    "too long": lambda data: data + bytes(64),
    "one bit wrong": flipped,
    "future version": patched(8, "H", 3),
    "absurd size": patched(16, "Q", 2**60),
}


@pytest.mark.parametrize("pattern", ["*.ledger", "*.filter"])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bad_file_is_replaced(pattern, damage, env, path, open_guarded, caplog):
    caplog.set_level(logging.INFO, "bloomguard")
    env.close()
    [file] = path.glob(pattern)
    file.write_bytes(damage(bytearray(file.read_bytes())))
    with open_guarded(path) as env:
        is_like_new = pattern == "*.ledger" and damage is DAMAGE["empty"]
        assert ("saved filters cannot be used" in caplog.text) != is_like_new
        assert_not_answering(env)
        env.guard.rebuild()
    assert_guarded(open_guarded(path))


def test_no_mutated_file_is_trusted(env, path, open_guarded):
    rng = random.Random(1)
    for _ in range(150):
        env.guard.rebuild()
        env.close()
        ledger, bloom = path / "bloomguard.ledger", *path.glob("*.filter")
        file = rng.choice([ledger, bloom])
        data = bytearray(file.read_bytes())
        for bit in rng.sample(range(8 * rng.choice([160, len(data)])), rng.randint(1, 3)):
            flipped(data, bit)
        file.write_bytes(data)
        env = open_guarded(path)
        assert state(env) == "stale"


@pytest.mark.parametrize("pattern", ["*.filter", "bloomguard.*"])
def test_files_from_another_store(pattern, env, path, tmp_path, open_guarded):
    env.close()
    write_plainly(tmp_path / "other", keys(b"other", len(STORED)))
    with open_guarded(tmp_path / "other") as other:
        other.guard.rebuild()
    [ours] = path.glob("*.filter")
    for theirs in (tmp_path / "other").glob(pattern):
        shutil.copyfile(theirs, ours if pattern == "*.filter" else ours.with_name(theirs.name))
    assert_not_answering(open_guarded(path))


def test_a_later_release_keeps_the_files_that_it_is_using(path, open_guarded, peer, caplog):
    peer.open("guarded", path).run("env._filters.files_to_build_in().ledger.memory[8] = 3")
    env = open_guarded(path)
    env.guard.rebuild()
    assert "format version 3" in caplog.text
    assert_guarded(env)
    assert our_files(path) == {path / "bloomguard.ledger"}


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_files_are_as_readable_as_the_store(mode, path, open_guarded):
    (path / "data.mdb").chmod(mode)
    if os.geteuid() == 0:
        os.chown(path / "data.mdb", NOBODY, NOBODY)
    open_guarded(path).guard.rebuild()
    data = (path / "data.mdb").stat()
    files = [file.stat() for file in our_files(path)]
    assert [(f.st_mode, f.st_uid, f.st_gid) for f in files] == [
        (data.st_mode, data.st_uid, data.st_gid)
    ] * 2


def test_stores_can_share_a_filter_dir(path, tmp_path, open_guarded):
    write_plainly(tmp_path / "other", keys(b"other", 300))
    stores = [path, tmp_path / "other"]
    for store in stores:
        with open_guarded(store, filter_dir=tmp_path / "filters") as env:
            env.guard.rebuild()
    for store in stores:
        assert_guarded(open_guarded(store, filter_dir=tmp_path / "filters"))
    assert not our_files(path)


@pytest.fixture
def read_only_path():
    with tempfile.TemporaryDirectory() as directory:  # tmp_path is closed to other users
        write_plainly(directory, STORED)
        os.chmod(directory, 0o555)
        yield Path(directory)


def test_a_read_only_directory(read_only_path, peer):
    peer.run(
        f"import logging, io, lmdb._envid\nif not os.geteuid(): os.setuid({NOBODY})\n"
        "logging.basicConfig(stream=(log := io.StringIO()))"
    )
    peer.open("guarded", read_only_path, readonly=True, lock=False, background=True)
    assert peer.value("env.guard.wait_ready(60)")
    assert peer.value(f"env.get_many({STORED + ABSENT})") == [b"value"] * 300 + [None] * 300
    assert peer.value("env.guard.stats()['main'].skipped") > 0.9 * len(ABSENT)
    assert "filter_dir" in peer.value("log.getvalue()")
    assert {file.name for file in read_only_path.iterdir()} == {"data.mdb", "lock.mdb"}


def test_no_room_for_a_new_filter(env, path, peer):
    peer.open("guarded", path).run("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (200, 200))")
    with pytest.raises(PeerError, match="cannot build the filter main"):
        peer.run("env.guard.rebuild()")
    assert peer.value("env.guard.stats()['main'].state") == "ready"
    assert len(our_files(path)) == 2
    assert_guarded(env)


def test_no_room_for_the_ledger(path, peer):
    peer.run("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (10_000, 10_000))")
    peer.open("guarded", path, background=True)
    assert peer.value(f"env.guard.wait_ready(60), env.get({STORED[0]})") == (True, b"value")
    assert not our_files(path)
