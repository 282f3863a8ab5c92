"""Every way to write reaches the filters, and no commit is covered that was not seen."""

import contextlib
import struct
import threading

import pytest

import bloomguard.lmdb as guarded
from bloomguard import BloomguardError
from tests.lmdb.helpers import (
    PATIENCE,
    STORED,
    assert_guarded,
    assert_not_answering,
    assert_same_answers,
    fill,
    keys,
    state,
)


def in_child(txn):
    with txn.env.begin(parent=txn, write=True) as child:
        child.put(b"new", b"v")


def reusing_a_buffer(txn):
    key = bytearray(b"new")
    txn.put(key, b"v")
    key[:] = b"old"


def delete_at_cursor(txn):
    cursor = txn.cursor()
    assert cursor.first()
    cursor.delete()


CHANGES = {
    "put": lambda txn: txn.put(b"new", b"v"),
    "put the same": lambda txn: txn.put(STORED[0], b"value"),
    "append": lambda txn: txn.put(b"zzz", b"v", append=True),
    "replace": lambda txn: txn.replace(b"new", b"v"),
    "cursor put": lambda txn: txn.cursor().put(b"new", b"v"),
    "cursor replace": lambda txn: txn.cursor().replace(b"new", b"v"),
    "putmulti": lambda txn: txn.cursor().putmulti((key, b"v") for key in keys(b"new", 9)),
    "putmulti of a list": lambda txn: txn.cursor().putmulti([(b"new", b"v"), (b"two", b"v")]),
    "putmulti of buffers": lambda txn: txn.cursor().putmulti([(bytearray(b"new"), b"v")]),
    "many puts": lambda txn: [txn.put(key, b"") for key in keys(b"a", 300) * 4],
    "child": in_child,
    "buffer": reusing_a_buffer,
    "open_db": lambda txn: txn.env.open_db(b"named", txn),
    "delete": lambda txn: txn.delete(STORED[0]),
    "pop": lambda txn: txn.pop(STORED[0]),
    "cursor pop": lambda txn: txn.cursor().pop(STORED[0]),
    "cursor delete": delete_at_cursor,
    "empty": lambda txn: txn.drop(txn.env.open_db(), delete=False),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_filter_follows_a_change(change, each_engine):
    with each_engine.begin(write=True) as txn:
        change(txn)
    assert each_engine.info()["last_txnid"] == 2
    assert_guarded(each_engine)


def aborted_child(txn):
    child = txn.env.begin(parent=txn, write=True)
    child.put(b"new", b"v")
    child.abort()


NON_CHANGES = {
    "nothing": lambda txn: None,
    "abort": lambda txn: (txn.put(b"new", b"v"), txn.abort()),
    "refused put": lambda txn: txn.put(STORED[0], b"v", overwrite=False),
    "refused append": lambda txn: txn.put(b"a", b"v", append=True),
    "refused putmulti": lambda txn: txn.cursor().putmulti([(STORED[0], b"v")], overwrite=False),
    "empty putmulti": lambda txn: txn.cursor().putmulti([]),
    "delete missing": lambda txn: txn.delete(b"missing"),
    "pop missing": lambda txn: txn.pop(b"missing"),
    "aborted child": aborted_child,
}


@pytest.mark.parametrize("attempt", NON_CHANGES.values(), ids=NON_CHANGES)
def test_an_id_that_was_not_used_is_not_covered(attempt, each_engine):
    env = each_engine
    with env.begin(write=True) as txn:
        unused_id = txn.id()
        attempt(txn)
    assert_guarded(env)
    fill(env._raw, [b"unguarded"])
    assert env.info()["last_txnid"] == unused_id
    assert_not_answering(env)


def test_a_refused_duplicate_uses_its_id_and_keeps_the_filter(each_engine):
    env = each_engine
    db = env.open_db(b"sets", dupsort=True)
    env.put(b"k", b"v", db=db)
    env.guard.rebuild()
    before = env.info()["last_txnid"]
    assert not env.put(b"k", b"v", dupdata=False, db=db)
    assert env.put(b"k", b"v", db=db)
    assert env.info()["last_txnid"] == before + 2
    assert_guarded(env, db)


def failing_pairs(*pairs):
    yield from pairs
    raise ZeroDivisionError


TOO_LONG = bytes(3000)
HALF_DONE = {
    "append a duplicate": lambda txn: txn.put(b"k", b"1", append=True),
    "append a lesser key": lambda txn: txn.put(b"a", b"1", append=True),
    "append if new": lambda txn: txn.put(b"k", b"1", overwrite=False, append=True),
    "append by cursor": lambda txn: txn.cursor().put(b"k", b"1", append=True),
    "append many": lambda txn: txn.cursor().putmulti([(b"k", b"1")], append=True),
    "replace by a bad value": lambda txn: txn.replace(b"k", TOO_LONG),
    "a bad key": lambda txn: txn.put(TOO_LONG, b"1"),
    "a bad key first": lambda txn: txn.cursor().putmulti([(TOO_LONG, b""), (b"n", b"1")]),
    "a bad key second": lambda txn: txn.cursor().putmulti([(b"n", b"1"), (TOO_LONG, b"")]),
    "no pair": lambda txn: txn.cursor().putmulti(failing_pairs()),
    "an old pair": lambda txn: txn.cursor().putmulti(failing_pairs((b"k", b"5"))),
    "a refused pair": lambda txn: txn.cursor().putmulti(failing_pairs((b"k", b"5")), True, False),
    "a new pair": lambda txn: txn.cursor().putmulti(failing_pairs((b"n", b"5")), True, False),
}


@pytest.mark.parametrize("dupsort", [False, True])
def test_a_refused_or_failed_write_is_covered_only_if_it_used_its_id(dupsort, each_engine):
    env, db = each_engine, each_engine.open_db(b"named", dupsort=dupsort)
    env.guard.rebuild()
    for name, write in HALF_DONE.items():
        with env.begin(db, write=True) as txn:
            txn.drop(db, delete=False)
            txn.put(b"k", b"5")
        with env.begin(db, write=True) as txn, contextlib.suppress(guarded.Error, ArithmeticError):
            write(txn)
        ledger, newest = env._filters.files.ledger, env.info()["last_txnid"]
        assert (ledger.covered, ledger.is_recorded(newest + 1)) == (newest, False), name
        assert_same_answers(env, db)


def test_emptying_an_empty_database_uses_its_id(each_engine):
    env, db = each_engine, each_engine.open_db(b"empty")
    with env.begin(write=True) as txn:
        txn_id = txn.id()
        txn.drop(db, delete=False)
        env.begin(parent=txn, write=True).commit()
    assert env.info()["last_txnid"] == txn_id
    assert_guarded(env)


def test_a_child_left_open_is_not_committed(env):
    with env.begin(write=True) as txn:
        txn.put(b"parent", b"v")
        child = env.begin(parent=txn, write=True)
        child.put(b"child", b"v")
    assert not env.begin().cursor().set_key(b"child")
    assert_guarded(env)


def test_a_writer_sees_its_own_keys(env):
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        assert txn.get(b"new") == b"v"
        assert env.get(b"new") is None
    assert env.get(b"new") == b"v"


def test_a_read_only_child_sees_its_parents_keys(tmp_path, open_guarded):
    env = open_guarded(tmp_path / "store", lib_version=1)
    env.guard.rebuild()
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        with env.begin(parent=txn) as child:
            assert child.get(b"new") == b"v"
    assert_guarded(env)


def test_an_old_snapshot_keeps_keys_that_a_rebuild_forgot(env):
    with env.begin() as old:
        env.delete(STORED[0])
        env.guard.rebuild()
        assert old.get(STORED[0]) == b"value"
    assert env.guard.stats()["main"].bypassed == {"old_snapshot": 1}
    assert_guarded(env)


@pytest.mark.parametrize("flags", [{}, {"dupsort": True}, {"reverse_key": True}])
def test_named_databases_have_their_own_filters(flags, each_engine):
    env = each_engine
    db = env.open_db(b"named", **flags)
    for value in (b"1", b"2"):
        with env.begin(db, write=True) as txn:
            txn.cursor().putmulti((key, value) for key in keys(b"named", 9000))
    env.guard.rebuild()
    assert env.guard.stats()["named"].keys == 9000
    env.put(b"new", b"v", db=db)
    assert env.guard.verify().checked["named"] == 9001
    assert env.get(b"new", db=db) == b"v"
    assert env.guard.verify()
    assert env.get_many(STORED, db=db) == [None] * len(STORED)
    assert env.guard.stats()["named"].skipped > 0.9 * len(STORED)


def integers(format, numbers):
    return [struct.pack(format, number) for number in numbers]


def test_only_integer_keys_of_the_stored_width_are_guarded(env):
    db = env.open_db(b"numbers", integerkey=True)
    fill(env, integers("Q", [7]), db)
    env.guard.rebuild()
    [narrow] = integers("I", [7])
    assert env.get(narrow, db=db) == env.begin(db).cursor().get(narrow) == b"value"
    assert_guarded(env, db, absent=integers("Q", range(100, 400)))


def test_mixed_integer_widths_are_left_to_lmdb(env):
    db = env.open_db(b"numbers", integerkey=True)
    fill(env, integers("Q", [7]), db)
    env.guard.rebuild()
    fill(env, integers("I", [9]), db)
    with pytest.raises(BloomguardError, match=r"numbers.*differ in width"):
        env.guard.rebuild()
    assert state(env, "numbers") == "stale"
    assert_guarded(env)


def drop(env):
    db = env.open_db(b"closed")
    with env.begin(write=True) as txn:
        txn.drop(db)
    return db


def open_and_abort(env):
    txn = env.begin(write=True)
    db = env.open_db(b"closed", txn)
    txn.abort()
    return db


def open_in_reader(env):
    with env.begin() as txn:
        return env.open_db(b"closed", txn)


def open_in_read_only_child(env):
    with env.begin(write=True) as txn, env.begin(parent=txn) as child:
        return env.open_db(b"closed", child)


def list_in_older_reader(env):
    with env.begin() as txn:
        db = env.open_db(b"closed")
        env.dbs(txn)
    return db


@pytest.mark.parametrize(
    "closed_handle",
    [drop, open_and_abort, open_in_reader, open_in_read_only_child, list_in_older_reader],
)
def test_a_closed_handle_writes_to_the_database_that_took_its_number(
    closed_handle, tmp_path, open_guarded
):
    path = tmp_path / "store"
    with open_guarded(path, lib_version=1) as env:
        env.open_db(b"closed")
    env = open_guarded(path)
    closed = closed_handle(env)
    heir = env.open_db(b"heir")
    env.guard.rebuild()
    env.put(b"stray", b"v", db=closed)
    assert env.get(b"stray", db=heir) == env.get(b"stray", db=closed) == b"v"


def test_a_database_made_and_filled_in_one_transaction(env):
    with env.begin(write=True) as txn:
        with env.begin(parent=txn, write=True) as child:
            db = env.open_db(b"named", child)
        txn.put(b"k", b"v", db=db)
    assert_guarded(env)
    env.guard.rebuild()
    assert_guarded(env, db)


@pytest.mark.parametrize("rebuild_meanwhile", [False, True])
def test_a_transaction_too_long_to_hold_its_keys(rebuild_meanwhile, env):
    env._filters.keys_held = 50
    with env.begin(write=True) as txn:
        for key in keys(b"new", 200):
            txn.put(key, b"v")
        if rebuild_meanwhile:
            env.guard.rebuild()
    (assert_not_answering if rebuild_meanwhile else assert_guarded)(env)


def test_a_full_map_fails_the_write_and_nothing_else(path, open_guarded):
    env = open_guarded(path, map_size=2**17)
    env.guard.rebuild()
    with pytest.raises(guarded.MapFullError):
        fill(env, keys(b"new", 20_000))
    assert_guarded(env)
    env.set_mapsize(2**24)
    fill(env, keys(b"new", 500))
    assert_guarded(env)


def test_threads_find_their_commits_while_filters_are_rebuilt(env, patient):
    lost = []

    def write(prefix):
        db = env.open_db(b"named")
        for key in keys(prefix, 200):
            env.put(key, b"v", db=db)
            if env.get(key, db=db) is None:
                lost.append(key)

    threads = [threading.Thread(target=write, args=[prefix]) for prefix in (b"a", b"b", b"c")]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        env.guard.rebuild()
    assert not lost
    assert env.begin().stat(env.open_db(b"named"))["entries"] == 600
    assert_same_answers(env, env.open_db(b"named"))
    assert_guarded(env)


def test_open_db_lets_a_writer_in_another_thread_finish(env):
    opener = threading.Thread(target=env.open_db, args=[b"named"])
    with env.begin(write=True) as txn:
        opener.start()
        opener.join(0.05)  # with plain py-lmdb this thread would never get the GIL back
        txn.put(b"new", b"v")
    opener.join(PATIENCE)
    assert env.dbs() == [b"named"]
