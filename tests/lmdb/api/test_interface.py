"""`import bloomguard.lmdb as lmdb` changes nothing that a program can see."""

import array
import contextlib
import gc
import subprocess
import sys

import lmdb
import pytest

import bloomguard
import bloomguard.lmdb as guarded
from tests.lmdb.helpers import ABSENT, STORED, assert_guarded, fill, state, write_plainly


def test_has_every_name_of_py_lmdb():
    assert set(lmdb.__all__) <= {name for name in guarded.__all__ if getattr(guarded, name)}
    assert guarded.MapFullError is lmdb.MapFullError
    for name in ["Environment", "Transaction", "Cursor", "_Database"]:
        public = {method for method in dir(getattr(lmdb, name)) if not method.startswith("_")}
        assert public <= set(dir(getattr(guarded, name)))


def test_does_not_import_sqlalchemy():
    code = "import sys, bloomguard.lmdb; sys.exit('sqlalchemy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_lookups_run_on_the_kernel_that_is_reported():
    in_c = type(guarded.Transaction.get).__name__ == "method_descriptor"
    assert in_c == (bloomguard.KERNEL == "c")


def test_constructors_and_back_references(env):
    db = env.open_db(b"named")
    with guarded.Transaction(env, db=db, write=True) as txn, guarded.Cursor(db, txn) as cursor:
        assert (txn.env, cursor.txn, cursor.db) == (env, txn, db)
        cursor.put(key=b"k", value=b"v")
    with guarded.Transaction(env) as txn:
        assert isinstance(txn, guarded.Transaction)
        assert isinstance(db, guarded._Database)
        assert txn.get(key=b"k", db=db) == b"v"
        assert list(txn.cursor(db=db)) == [(b"k", b"v")]
    assert env.guard is env.guard


def test_one_call_methods(env):
    assert env.put(b"k", b"v") is True
    assert env.put(b"k", b"w", overwrite=False) is False
    assert env.get_many(iter([b"k", b"no"]), default=0) == [b"v", 0]
    assert (env.delete(b"k"), env.delete(b"k")) == (True, False)
    assert env.get(b"k", "gone") == env.get(default="gone", key=b"no") == "gone"
    with pytest.raises(TypeError, match="iterable of keys"):
        env.get_many(b"k")
    assert_guarded(env)


def ended_by(end):
    def misuse(env, _other):
        txn = env.begin()
        end(env, txn)
        return txn.get(b"absent")

    return misuse


def rebuild_if_guarded(env):
    if isinstance(env, guarded.Environment):
        env.guard.rebuild()


def use_dropped(env, _other):
    db = env.open_db(b"named")
    rebuild_if_guarded(env)
    with env.begin(write=True) as txn:
        txn.drop(db)
    return env.begin(db).get(b"absent")


def use_in_older_transaction(env, _other):
    env.open_db(b"named")
    txn = env.begin()
    db = env.open_db(b"later")
    rebuild_if_guarded(env)
    return txn.get(b"absent", db=db)


def enter_twice(env, _other):
    with env.begin() as txn:
        pass
    txn.__enter__()


def get_in_a_parent(env, _other):
    parent = env.begin(write=True)
    with env.begin(parent=parent, write=True):
        parent.get(b"absent")


def get_after_a_full_map(env, _other):
    txn = env.begin(write=True)
    with contextlib.suppress(lmdb.MapFullError):
        txn.put(b"large", bytes(2**26))
    txn.get(b"absent")


def ended_writer(use):
    def misuse(env, _other):
        with env.begin(write=True) as txn:
            txn.put(b"new", b"v")
        use(txn)

    return misuse


MISUSES = {
    "empty key": lambda env, _: env.begin().get(b""),
    "empty buffer": lambda env, _: env.begin().get(bytearray()),
    "str": lambda env, _: env.begin().get("absent"),
    "int": lambda env, _: env.begin().get(7),
    "None": lambda env, _: env.begin().get(None),
    "no key": lambda env, _: env.begin().get(),
    "strided": lambda env, _: env.begin().get(memoryview(b"absent")[::2]),
    "two keys": lambda env, _: env.begin().get(b"a", key=b"b"),
    "unknown keyword": lambda env, _: env.begin().get(b"a", fallback=1),
    "too many": lambda env, _: env.begin().get(b"a", 1, None, 2),
    "db of a wrong type": lambda env, _: env.begin().get(b"a", db="named"),
    "begin with a wrong type": lambda env, _: env.begin(db=1),
    "another store's db": lambda env, other: env.begin().get(b"a", db=other.open_db()),
    "put str": lambda env, _: env.begin(write=True).put("k", b"v"),
    "put in a reader": lambda env, _: env.begin().put(b"k", b"v"),
    "put a long key": lambda env, _: env.begin(write=True).put(b"k" * 5000, b"v"),
    "putmulti lists": lambda env, _: env.begin(write=True).cursor().putmulti([[b"k", b"v"]]),
    "child of a reader": lambda env, _: env.begin(parent=env.begin()),
    "flags on main": lambda env, _: env.open_db(dupsort=True),
    "str name": lambda env, _: env.open_db("named"),
    "missing db": lambda env, _: env.open_db(b"missing", create=False),
    "after commit": ended_by(lambda env, txn: txn.commit()),
    "after abort": ended_by(lambda env, txn: txn.abort()),
    "after with": ended_by(lambda env, txn: txn.__exit__(None, None, None)),
    "after close": ended_by(lambda env, txn: env.close()),
    "after resize": ended_by(lambda env, txn: env.set_mapsize(2**27)),
    "dropped db": use_dropped,
    "db newer than txn": use_in_older_transaction,
    "enter twice": enter_twice,
    "get in a parent": get_in_a_parent,
    "get after a full map": get_after_a_full_map,
    "commit twice": ended_writer(lambda txn: txn.commit()),
    "put after commit": ended_writer(lambda txn: txn.put(b"k", b"v")),
    "get after a write": ended_writer(lambda txn: txn.get(b"absent")),
    "cursor of an ended writer": ended_writer(lambda txn: txn.cursor()),
    "two writers": lambda env, _: (env.begin(write=True), env.begin(write=True)),
    "put to another store": lambda env, other: env.begin(write=True).put(b"k", db=other.open_db()),
    "put without a key": lambda env, _: env.begin(write=True).put(),
    "put with too many": lambda env, _: env.begin(write=True).put(b"k", b"v", 1, 1, 0, None, 1),
    "drop None": lambda env, _: env.begin(write=True).drop(None),
    "getmulti of str": lambda env, _: env.begin().cursor().getmulti([b"absent", "k", b"absent"]),
    "getmulti of empty": lambda env, _: env.begin().cursor().getmulti([b"", b"absent"]),
    "getmulti of None": lambda env, _: env.begin().cursor().getmulti(None),
    "cursor of a wrong type": lambda env, _: env.begin().cursor("named"),
    "cursor move with arguments": lambda env, _: env.begin().cursor().next(1),
    "cursor get with too many": lambda env, _: env.begin().cursor().get(*[b"k"] * 9),
}


@pytest.mark.parametrize("misuse", MISUSES.values(), ids=MISUSES)
def test_misuse_raises_as_in_py_lmdb(misuse, env, tmp_path, open_guarded):
    other = open_guarded(tmp_path / "other")
    other.guard.rebuild()
    with (
        lmdb.open(str(tmp_path / "a"), max_dbs=4) as plain,
        lmdb.open(str(tmp_path / "b")) as plain_other,
        pytest.raises((lmdb.Error, TypeError, ValueError, BufferError)) as expected,
    ):
        misuse(plain, plain_other)
    with pytest.raises(expected.type) as raised:
        misuse(env, other)
    assert raised.type is expected.type


def test_get_raises_once_closed(env):
    env.close()
    env.close()
    with pytest.raises(lmdb.Error):
        env.get(b"absent")
    assert state(env) == "closed"
    assert not env.guard.wait_ready()
    for call in (env.guard.rebuild, env.guard.verify, env.guard.compact):
        with pytest.raises(bloomguard.BloomguardError, match="closed"):
            call()


@pytest.mark.parametrize("kind", [bytearray, memoryview, lambda key: array.array("B", key)])
def test_keys_may_be_any_buffer(kind, env):
    env.put(kind(b"new"), b"v")
    assert env.get(kind(b"new")) == env.get(b"new") == b"v"
    assert_guarded(env, absent=[kind(key) for key in ABSENT])


def test_buffers(env):
    with env.begin(buffers=True) as txn:
        value = txn.get(STORED[0])
        assert isinstance(value, memoryview)
        assert value == b"value"
        assert {txn.get(key) for key in ABSENT} == {None}
    assert env.guard.stats()["main"].skipped


@pytest.mark.parametrize("options", [{"subdir": False}, {"writemap": True}, {"max_spare_txns": 1}])
def test_other_ways_to_open(options, tmp_path, open_guarded):
    write_plainly(tmp_path / "store", STORED, **options)
    with open_guarded(tmp_path / "store", **options) as env:
        env.guard.rebuild()
        fill(env, [b"new"])
    assert_guarded(open_guarded(tmp_path / "store", **options))


def test_positional_options(tmp_path):
    with guarded.open(tmp_path / "file", 2**21, False) as env:
        assert (env.info()["map_size"], env.flags()["subdir"]) == (2**21, False)


@pytest.mark.parametrize("option", [{"error_rate": 2}, {"memory_limit": 1}, {"mapsize": 1}])
def test_a_bad_option_creates_nothing(option, tmp_path):
    with pytest.raises((ValueError, TypeError), match=r"error_rate|memory_limit|keyword"):
        guarded.open(tmp_path / "store", **option)
    assert not list(tmp_path.iterdir())


def test_nothing_of_ours_is_in_the_store(path, open_guarded):
    env = open_guarded(path, max_dbs=0)
    env.guard.rebuild()
    assert [key for key, _ in env.begin().cursor()] == sorted(STORED)
    assert env.info()["last_txnid"] == 1


def test_dropping_the_environment_closes_it(path):
    gc.disable()
    try:
        env = guarded.open(path, max_dbs=1)
        db = env.open_db(b"named")
        assert env.guard.wait_ready()
        del env
        with guarded.open(path, background=False) as again:
            assert_guarded(again)
        assert not db.flags()["dupsort"]
    finally:
        gc.enable()


def test_an_iterator_outlives_the_environment_variable(path):
    stored = guarded.open(path).begin().cursor().iternext(values=False)
    assert list(stored) == sorted(STORED)


def test_stats_count_each_lookup_once(env):
    env.get_many(STORED)
    for key in ABSENT:
        env.get(key)
    with env.begin(write=True) as txn, env.begin(parent=txn, write=True) as child:
        child.get(b"absent")
    stats = env.guard.stats()["main"]
    assert (stats.state, stats.detail, stats.keys) == ("ready", "", len(STORED))
    assert stats.skipped + stats.false_positives == len(ABSENT)
    assert stats.passed == len(STORED) + stats.false_positives
    assert stats.bypassed == {"write_transaction": 1}
    assert stats.nbytes > 0
    assert 0 < stats.expected_rate < 0.01


def test_the_switch_stops_answers_but_not_tracking(env):
    env.guard.enabled = False
    env.put(b"new", b"v")
    assert env.get(b"absent") is None
    stats = env.guard.stats()["main"]
    assert (stats.state, stats.skipped, stats.bypassed) == ("off", 0, {"disabled": 1})
    env.guard.enabled = True
    assert_guarded(env)


def test_a_database_called_main_has_its_own_stats(env):
    env.open_db(b"main")
    assert list(env.guard.stats()) == ["main", "main (named)"]
