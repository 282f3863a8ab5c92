"""Other processes, guarded or not."""

import contextlib
import logging

import pytest

import bloomguard.lmdb as guarded
from bloomguard.lmdb._files.ledger import _MARKS
from tests.lmdb.helpers import (
    ABSENT,
    PATIENCE,
    STORED,
    assert_guarded,
    assert_not_answering,
    assert_same_answers,
    filter_files,
    keys,
    miss,
    write_plainly,
)
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


def test_guarded_processes_share_one_filter(env, path, peer):
    files = filter_files(path)
    peer.open("guarded", path).put(b"theirs")
    env.put(b"ours", b"v")
    assert_guarded(env)
    assert peer.value(f"env.get_many([b'ours', *{ABSENT}])") == [b"v"] + [None] * len(ABSENT)
    assert peer.value("env.guard.stats()['main'].skipped") > 0.9 * len(ABSENT)
    assert filter_files(path) == files


def test_a_rebuild_elsewhere_is_taken_up(env, path, peer):
    peer.open("guarded", path).run("env.guard.rebuild()")
    peer.put(b"theirs")
    assert env.get(b"theirs") == b"value"
    assert_guarded(env)
    assert len(filter_files(path)) == 1


def test_an_unguarded_commit_stops_the_filter(each_engine, peer):
    env = each_engine
    with env.begin() as before:
        peer.open("lmdb", env.path()).put(b"theirs")
        assert env.get(b"theirs") == b"value"
        assert {before.get(key) for key in ABSENT} == {None}
    stats = env.guard.stats()["main"]
    assert (stats.state, stats.bypassed) == ("stale", {"unseen_commit": 1})
    assert "without the guard" in stats.detail
    assert stats.skipped  # the earlier snapshot was still covered
    env.put(b"ours", b"v")
    assert_not_answering(env)
    assert not env.guard.wait_ready()


def test_a_reader_whose_id_is_older_than_what_it_sees(env, path, peer):
    """A writer without locks leaves the lock file's id behind, and readers take theirs from it."""
    peer.open("lmdb", path, lock=False)
    peer.put(b"first")
    peer.put(b"second")
    with env.begin() as txn:
        assert txn.id() == 1
        assert txn.get(b"second") == txn.cursor().get(b"second") == b"value"


def test_without_the_meta_pages_env_get_asks_lmdb_for_the_id(path, open_guarded, monkeypatch, peer):
    monkeypatch.setattr("bloomguard.lmdb._files.store._PAGE_LAYOUTS", {0: (32, 0)})
    env = open_guarded(path)
    assert env._store.ids is None
    env.guard.rebuild()
    env.put(b"ours", b"v")
    assert_guarded(env)
    peer.open("lmdb", path).put(b"theirs")
    assert_not_answering(env)


def test_the_meta_pages_are_understood(each_engine):
    for number in range(2, 5):
        each_engine.put(b"k", b"v")
        assert max(each_engine._store.ids[0], each_engine._store.ids[-1]) == number


def test_the_filter_comes_back_by_itself_and_says_so(path, open_guarded, peer, caplog):
    caplog.set_level(logging.INFO, "bloomguard")
    env = open_guarded(path, background=True)
    assert env.guard.wait_ready(PATIENCE)
    peer.open("lmdb", path).put(b"secret")
    eventually(lambda: miss(env, 100) and len(caplog.messages) == 2)
    assert_guarded(env)
    stopped, resumed = caplog.messages
    assert "main stopped answering: a commit was made without the guard" in stopped
    assert "main resumed answering" in resumed
    assert "secret" not in caplog.text


def test_a_writer_that_opened_only_some_databases(env, path, peer):
    first, second = env.open_db(b"first"), env.open_db(b"second")
    env.guard.rebuild()
    peer.open("guarded", path).put(b"theirs", b"second")
    peer.put(b"theirs", b"third")
    assert env.get(b"theirs", db=second) == b"value"
    for db in (None, first, second):
        assert_guarded(env, db)


def drop_elsewhere(env, peer, name):
    peer.open("guarded", env.path())
    peer.run(f"db = env.open_db({name})\nwith env.begin(write=True) as txn: txn.drop(db)")


@pytest.mark.parametrize("empties", [False, True], ids=["put", "empty"])
def test_a_write_brings_back_a_database_that_was_dropped_elsewhere(empties, each_engine, peer):
    env = each_engine
    db = env.open_db(b"named")
    drop_elsewhere(env, peer, b"named")
    peer.run("env.guard.rebuild()")
    with contextlib.suppress(guarded.Error), env.begin(db, write=True) as txn:
        txn.drop(db, delete=False) if empties else txn.put(b"k", b"v")
    assert_guarded(env)


def test_a_database_dropped_elsewhere_does_not_fail_a_rebuild(each_engine, peer):
    env = each_engine
    db = env.open_db(b"named")
    env.put(b"k", b"v", db=db)
    drop_elsewhere(env, peer, b"named")
    env.guard.rebuild()
    assert_guarded(env)
    peer.put(b"again", b"named")
    env.guard.rebuild()
    assert_guarded(env, db)


def test_rebuilding_one_database_does_not_revive_another(env, path, new_peer):
    db = env.open_db(b"named")
    env.guard.rebuild()
    new_peer().open("lmdb", path).put(b"theirs", b"named")
    new_peer().open("guarded", path).run("env.guard.rebuild()")
    assert_not_answering(env, db)
    assert_guarded(env)


def test_busy_writers_and_rebuilds_lose_no_key(env, path, new_peer, patient):
    writers = [new_peer().open("guarded", path) for _ in range(2)]
    for number, writer in enumerate(writers):
        writer.be_patient()
        writer.send(
            f"result = [key for key in {keys(b'%d' % number, 1500)}"
            " if not (env.put(key, b'v') and env.get(key))]"
        )
    while env.stat()["entries"] < len(STORED) + 3000:
        env.guard.rebuild()
        assert env.guard.verify().missing == {"main": 0}  # it answers, even if overfull by now
    assert [writer.receive() for writer in writers] == [[], []]
    assert env.guard.verify().missing == {"main": 0}


def test_another_filter_dir_counts_as_unguarded(env, path, peer, tmp_path):
    peer.open("guarded", path, filter_dir=str(tmp_path / "else")).run("env.guard.rebuild()")
    peer.put(b"theirs")
    assert_not_answering(env)


def test_a_map_grown_by_another_process(path, open_guarded, peer):
    env = open_guarded(path, map_size=2**17)
    env.guard.rebuild()
    peer.open("guarded", path).run("env.put(b'large', bytes(2**20))")
    with pytest.raises(guarded.MapResizedError):
        env.get(b"large")
    env.set_mapsize(0)
    assert_guarded(env)


def test_waiting_ends_when_the_build_fails(path, open_guarded, peer):
    env = open_guarded(path, map_size=2**17, background=True)
    peer.open("lmdb", path).run("with env.begin(write=True) as txn: txn.put(b'k', bytes(2**20))")
    assert not env.guard.wait_ready()
    assert "MDB_MAP_RESIZED" in env.guard.stats()["main"].detail
    env.set_mapsize(0)
    assert env.guard.wait_ready(PATIENCE)


def test_a_writer_that_opened_before_any_filter_was_wanted(path, open_guarded, peer):
    peer.open("guarded", path).put(b"before")
    env = open_guarded(path)
    peer.run("txn = env.begin(write=True); txn.put(b'meanwhile', b'v')")
    env.guard.rebuild()
    peer.run("txn.commit()")
    peer.put(b"after")
    assert_guarded(env)


def test_a_running_writer_takes_up_filters_that_a_visitor_left(path, open_guarded, peer):
    peer.open("guarded", path).put(b"before")
    with open_guarded(path) as visitor:
        visitor.guard.rebuild()
    peer.put(b"after")
    assert_guarded(open_guarded(path))


@pytest.mark.parametrize("overtaking", [1, 5000])
def test_commits_may_be_recorded_out_of_order(overtaking, env, path, peer):
    """LMDB lets the next writer in before the last one, perhaps preempted, reaches the filters."""
    peer.open("guarded", path)
    txn = env.begin(write=True)
    txn.put(b"first", b"v")
    changes, txn_id = txn._changes, txn.id()
    txn._raw.commit()
    peer.run(f"for n in range({overtaking}): env.put(b'second-%d' % (n % 50), b'v')")
    assert_not_answering(env)
    changes.after_commit(txn_id)
    assert_guarded(env)


def test_a_mark_from_the_last_lap_of_the_ring_covers_no_commit(env):
    for _ in range(32 * _MARKS + 40):
        env.put(b"again", b"v")
    assert_guarded(env)
    with env._raw.begin(write=True) as txn:
        txn.put(b"unguarded", b"v")
    env.put(b"after", b"v")
    assert_not_answering(env)


def test_a_data_file_replaced_under_a_reader(path, open_guarded, peer, tmp_path):
    options = {"readonly": True, "lock": False, "background": True}
    assert peer.open("guarded", path, **options).value("env.guard.wait_ready()")
    write_plainly(tmp_path / "next", keys(b"next", 300))
    (tmp_path / "next/data.mdb").replace(path / "data.mdb")
    env = open_guarded(path, **options)
    assert env.guard.wait_ready()
    assert env.get(b"next-0") == b"value"
    peer.run("env.guard.rebuild()")
    assert peer.value(f"env.get_many({STORED})") == [b"value"] * len(STORED)
    assert_guarded(env)


@pytest.mark.parametrize("pattern", ["*.filter", "*.ledger", "bloomguard.*"])
def test_files_deleted_while_in_use(pattern, env, path, peer):
    for file in path.glob(pattern):
        file.unlink()
    assert_guarded(env)
    peer.open("guarded", path).put(b"theirs")
    assert_same_answers(env)
    env.guard.rebuild()
    peer.run("env.guard.rebuild()")
    peer.put(b"later")
    assert_guarded(env)


def test_a_filter_file_replaced_by_its_copy_while_in_use(env, path, peer):
    [file] = filter_files(path)
    contents = file.read_bytes()
    file.unlink()
    file.write_bytes(contents)
    peer.open("guarded", path).put(b"theirs")
    assert env.get(b"theirs") == b"value"
