"""Lookups in a write transaction skip LMDB, and still see the transaction's own keys."""

import pytest

from bloomguard.lmdb._files.ledger import WAITING
from tests.lmdb.helpers import ABSENT, STORED, assert_guarded, fill, keys, total_skipped
from tests.lmdb.lookup.test_writes import CHANGES


def skipped_in(txn, db=None):
    """Every key that a cursor finds is found. Returns the share of absent ones that is skipped."""
    for key in txn.cursor(db).iternext_nodup():
        assert txn.get(key, db=db) is not None
    before = total_skipped(txn.env)
    assert {txn.get(key, db=db) for key in ABSENT} == {None}
    return (total_skipped(txn.env) - before) / len(ABSENT)


@pytest.mark.parametrize("change", CHANGES)
def test_after_each_kind_of_change(change, each_engine):
    with each_engine.begin(write=True) as txn:
        assert skipped_in(txn) > 0.9
        CHANGES[change](txn)
        assert (skipped_in(txn) > 0.9) == (change != "child")


@pytest.mark.parametrize("keys_held", [10, 2**18])
def test_de_duplication(keys_held, env):
    env._filters.keys_held = keys_held
    with env.begin(write=True) as txn:
        new = [
            key for key in keys(b"new", 400) * 2 + STORED if not txn.get(key) and txn.put(key, b"v")
        ]
    assert new == keys(b"new", 400)
    assert total_skipped(env) > 380
    assert_guarded(env)


def test_more_keys_than_are_handed_over_at_once(env):
    db = env.open_db(b"named")
    fill(env, keys(b"room", 9000), db)
    env.guard.rebuild()
    with env.begin(write=True) as txn:
        for number, key in enumerate(keys(b"new", 3000)):
            txn.put(key, b"v", db=db if number % 10 else None)
        assert min(skipped_in(txn), skipped_in(txn, db)) > 0.9
    assert_guarded(env, db)


@pytest.mark.parametrize("is_lock_wanted", [False, True])
def test_a_long_commit_hands_over_every_key(is_lock_wanted, env):
    fill(env, keys(b"room", 20_000))
    env.guard.rebuild()
    words = env._filters.files.ledger.words
    with env.begin(write=True) as txn:
        txn.cursor().putmulti((key, b"v") for key in keys(b"new", 5000))
        words[WAITING] = is_lock_wanted
    assert not words[WAITING]  # whoever waited has had a turn
    assert_guarded(env)


@pytest.mark.parametrize("where", ["here", "elsewhere"])
def test_a_filter_that_is_replaced_meanwhile_gets_the_keys_again(where, env, path, peer):
    peer.open("guarded", path)
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        assert skipped_in(txn) > 0.9
        env.guard.rebuild() if where == "here" else peer.run("env.guard.rebuild()")
        assert txn.get(b"new") == b"v"
        assert skipped_in(txn) > 0.9
    assert_guarded(env)


def test_a_new_filter_is_not_used_by_a_transaction_that_has_discarded_keys(env):
    env._filters.keys_held = 10
    with env.begin(write=True) as txn:
        for key in keys(b"new", 31):
            txn.put(key, b"v")
        env.guard.rebuild()
        assert skipped_in(txn) == 0


def test_the_first_filter_arrives_in_the_middle_of_a_transaction(path, open_guarded):
    env = open_guarded(path)
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        assert skipped_in(txn) == 0
        env.guard.rebuild()
        assert skipped_in(txn) > 0.9
    assert_guarded(env)


def test_after_an_unguarded_commit(env, path, peer):
    peer.open("lmdb", path).put(b"theirs")
    with env.begin(write=True) as txn:
        assert skipped_in(txn) == 0


def test_keys_of_an_aborted_transaction_stay_absent(env):
    txn = env.begin(write=True)
    txn.put(b"new", b"v")
    assert skipped_in(txn) > 0.9
    txn.abort()
    assert env.get(b"new") is None
    assert_guarded(env)


def test_a_write_through_a_closed_handle_stops_the_skipping(env):
    closed = env.open_db(b"closed")
    with env.begin(write=True) as txn:
        txn.drop(closed)
    heir = env.open_db(b"heir")
    env.guard.rebuild()
    with env.begin(write=True) as txn:
        txn.put(b"stray", b"v", db=closed)
        assert txn.get(b"stray", db=heir) == b"v"
