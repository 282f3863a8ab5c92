"""The narrow moments that each condition of the proof is there for."""

import contextlib

import pytest

import bloomguard.lmdb as guarded
from bloomguard._runtime import waiting
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.changes import Changes
from tests.lmdb.helpers import (
    STORED,
    assert_guarded,
    assert_not_answering,
    assert_same_answers,
    fill,
    keys,
    miss,
    state,
    write_plainly,
)
from tests.lmdb.lookup.test_writes import HALF_DONE, NON_CHANGES, open_and_abort


@pytest.fixture
def sleeps(monkeypatch, clock):
    """Each sleep is noted, and moves the clock instead."""
    noted = []
    monkeypatch.setattr(waiting, "sleep", lambda seconds, **_: noted.append(clock.advance(seconds)))
    return noted


@pytest.fixture
def unrecorded(monkeypatch):
    """Commits a transaction as far as LMDB, and gives the function that does the rest."""

    def commit(txn):
        rest, after_commit = [], Changes.after_commit
        with monkeypatch.context() as patch:
            patch.setattr(Changes, "after_commit", lambda *arguments: rest.append(arguments))
            txn._changes.unusual = True
            txn.commit()
        return lambda: after_commit(*rest[0])

    return commit


@pytest.mark.parametrize("dupsort", [False, True])
def test_an_unguarded_writer_takes_the_id_that_was_left_unused(dupsort, env, unrecorded, sleeps):
    db, unused = env.open_db(b"named", dupsort=dupsort), 0
    for name, write in (HALF_DONE | NON_CHANGES | {"abort": lambda txn: None}).items():
        with env.begin(db, write=True) as txn:
            txn.drop(db, delete=False)
            txn.cursor().putmulti([(b"k", b"5"), (STORED[0], b"5")])
        env.guard.rebuild()
        txn = env.begin(db, write=True)
        with contextlib.suppress(guarded.Error, ArithmeticError):
            write(txn)
        txn_id, finish = txn.id(), unrecorded(txn)
        unused += (is_unused := env.info()["last_txnid"] < txn_id)
        fill(env._raw, [key := name.encode()])
        sleeps.clear()
        assert not is_unused or (state(env), sleeps) == ("stale", []), name
        finish()
        assert env.get(key) == b"value", name
    assert unused > 10


def test_a_slow_writer_is_waited_for(env, unrecorded, monkeypatch):
    (txn := env.begin(write=True)).put(b"new", b"v")
    pending, ledger = [unrecorded(txn)], env._filters.files.ledger
    monkeypatch.setattr(waiting, "sleep", lambda *_, **__: pending and pending.pop()())
    assert state(env) == "ready"
    assert ledger.may_reach(ledger.covered)
    assert_guarded(env)


def test_a_dead_writer_is_waited_for_once(env, unrecorded, sleeps):
    (txn := env.begin(write=True)).put(b"new", b"v")
    unrecorded(txn)
    assert (state(env), bool(sleeps)) == ("stale", True)
    sleeps.clear()
    assert (state(env), sleeps) == ("stale", [])


def test_a_writer_that_cannot_record_is_not_waited_for(env, sleeps):
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        txn._changes.incomplete = True
    assert (state(env), sleeps) == ("stale", [])


def test_a_long_commit_is_covered_only_with_its_last_keys(env, monkeypatch):
    lock, seen = env._filters.files.commit_lock, []
    run = lock.run
    monkeypatch.setattr(lock, "run", lambda *work: (run(*work), seen.append(env.get(b"last")))[0])
    with env.begin(write=True) as txn:
        txn.cursor().putmulti((key, b"v") for key in [b"first"] * 2100 + [b"last"])
        txn._changes.unusual = True  # leaves it to Python, which lets go of the lock in between
    assert seen == [b"v"] * 3


def test_a_reader_is_judged_by_its_id_until_its_meta_page_is_reused():
    assert [proof.snapshot_of(5, newest) == 5 for newest in (5, 6, 7)] == [True, True, False]


def test_a_filter_that_is_replaced_during_a_check_is_not_blamed(path, open_guarded, peer):
    write_plainly(path, keys(b"many", 5000))
    env, work = open_guarded(path), ["env.guard.rebuild(); env.put(b'zzz', b'v')"]
    env.guard.rebuild()
    peer.open("guarded", path)
    assert env.guard.verify(progress=lambda *_: work and peer.run(work.pop())).unused == ("main",)
    assert miss(env, 100) > 90


def test_a_draft_that_was_unlisted_is_not_published(env):
    files, main = env._filters.files, env._main._filter
    with files.build_lock():
        draft = files.create_filter(main.digest, main.bloom.shape, 0)
        proof.list_draft(files, draft, env._store)
        files.ledger.unlist_draft(main.digest)
        with pytest.raises(proof.OvertakenError):
            proof.publish(files, draft, draft.empty_copy()[1], 0, files.ledger.covered)
    assert_guarded(env)


def test_ids_that_an_overwritten_store_uses_again_are_not_covered(env):
    ledger = env._filters.files.ledger
    for lost_id in range(ledger.covered + 1, ledger.covered + 4):
        proof.cover(ledger, lost_id)
    env.guard.rebuild()
    assert_guarded(env)
    fill(env._raw, [b"unguarded"])
    assert_not_answering(env)


def test_keys_that_were_discarded_for_the_last_filter_are_still_found(env):
    db = env.open_db(b"named")
    env._filters.keys_held = 10
    with env.begin(write=True) as txn:
        txn.cursor().putmulti((key, b"v") for key in keys(b"new", 8))
        txn.put(b"k", b"v", db=db)
        txn.drop(db, delete=False)
        assert txn._changes.written == []
        env.guard.rebuild()
        assert txn.get(b"new-0") == b"v"


def test_keys_that_are_discarded_while_the_lock_is_stuck_are_still_found(env, monkeypatch):
    env._filters.keys_held = 10
    with env.begin(write=True) as txn:
        txn.put(b"first", b"v")
        assert txn.get(b"absent") is None
        with monkeypatch.context() as patch:
            patch.setattr(env._filters.files.commit_lock, "_try", lambda work: [])
            txn.cursor().putmulti((key, b"v") for key in keys(b"new", 15))
    assert_same_answers(env)


def test_a_child_that_only_overwrites_is_covered(env):
    with env.begin(write=True) as txn, env.begin(parent=txn, write=True) as child:
        child.put(STORED[0], b"other")
    assert_guarded(env)


def test_a_pair_of_three_is_refused(env):
    with env.begin(write=True) as txn, pytest.raises(TypeError):
        txn.cursor().putmulti([(b"a", b"b", b"c")])


@pytest.fixture
def closed_and_heir(path, open_guarded):
    """A store, a closed handle, and the handle that has its number now."""
    with open_guarded(path) as env:
        env.open_db(b"closed")
    env = open_guarded(path)
    closed, heir = open_and_abort(env), env.open_db(b"heir")
    env.guard.rebuild()
    return env, closed, heir


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_stray_write_stays_stray_when_its_handle_is_opened_again(is_nested, closed_and_heir):
    env, closed, heir = closed_and_heir
    with env.begin(write=True) as txn:
        with env.begin(parent=txn, write=True) if is_nested else contextlib.nullcontext(txn) as one:
            one.put(b"stray", b"v", db=closed)
        env.open_db(b"closed", txn)
    assert env.get(b"stray", db=heir) == b"v"


def test_a_drop_through_a_closed_handle_counts_as_unguarded(closed_and_heir):
    env, closed, _ = closed_and_heir
    with env.begin(write=True) as txn:
        txn.drop(closed)
    assert_not_answering(env)


@pytest.mark.parametrize(("is_written", "is_nested"), [(True, False), (False, True), (True, True)])
def test_only_a_childs_drop_of_what_was_written_counts_as_unguarded(is_written, is_nested, env):
    db = env.open_db(b"named")
    with env.begin(write=True) as txn:
        txn.put(b"k", b"v", db=db if is_written else None)
        with env.begin(parent=txn, write=True) if is_nested else contextlib.nullcontext(txn) as one:
            one.drop(db)
    (assert_not_answering if is_written and is_nested else assert_guarded)(env)


def in_a_writer(env, key):
    with env.begin(write=True) as txn:
        return txn.get(key)


LOOKUPS = {
    "env.get": lambda env, key: env.get(key),
    "txn.get": lambda env, key: env.begin().get(key),
    "in a writer": in_a_writer,
    "getmulti": lambda env, key: env.begin().cursor().getmulti([key, b"absent"]),
}


@pytest.mark.parametrize("look_up", LOOKUPS.values(), ids=LOOKUPS)
def test_lmdb_is_really_not_asked(look_up, env):
    assert look_up(env, STORED[0])
    env._main._filter.bloom.bits.setall(0)
    assert not look_up(env, STORED[0])


def test_an_absent_key_needs_no_transaction(tmp_path, open_guarded):
    env = open_guarded(tmp_path / "store", max_readers=1)
    env.guard.rebuild()
    with env.begin():
        assert env.get(b"absent") is None


def test_another_stores_filter_does_not_answer(env, tmp_path, open_guarded):
    other = open_guarded(tmp_path / "other")
    fill(other, [b"so that the ids are the same"])
    other.guard.rebuild()
    for source in (env, env.begin()):
        with pytest.raises(guarded.Error):
            source.get(STORED[0], db=other.open_db())


def test_a_writer_can_be_ended_early(env):
    with env.begin(write=True) as txn:
        txn.put(b"new", b"v")
        txn.commit()
    assert env.get(b"new") == b"v"
    assert_guarded(env)
    with env.begin(write=True):
        env.close()


def test_an_id_that_lmdb_has_not_reached_is_never_covered(env):
    with env.begin(write=True) as txn:
        txn._changes.certain = True  # as if LMDB came to refuse something without dirtying a page
    fill(env._raw, [b"unguarded"])
    assert_not_answering(env)


def test_a_cursor_writes_to_its_own_databases_filter(env):
    db = env.open_db(b"named")
    env.guard.rebuild()
    with env.begin(write=True) as txn:
        txn.cursor(db).put(b"new", b"v")
    assert_guarded(env, db)
