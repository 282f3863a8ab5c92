"""Filters are built for programs that miss or ask, and for no others."""

import pytest

from bloomguard.lmdb._upkeep import builder
from tests.lmdb.helpers import (
    PATIENCE,
    STORED,
    assert_guarded,
    fill,
    filter_files,
    keys,
    miss,
    our_files,
    our_threads,
    state,
    write_plainly,
)
from tests.support.waiting import eventually

MANY = keys(b"many", 32_000)
VERY_MANY = keys(b"many", 50_000)


@pytest.fixture
def env(path, open_guarded):
    eventually(lambda: not our_threads())
    return open_guarded(path, background=True)


def assert_idle(path):
    assert (our_threads(), our_files(path)) == ([], set())


def test_a_program_that_never_misses_gets_no_thread_and_no_file(env, path):
    db = env.open_db(b"named")
    for _ in range(3):
        fill(env, MANY[:2000], db)
        assert None not in env.get_many(STORED * 5)
        with env.begin(db, write=True) as txn:
            assert all(map(txn.delete, MANY[:2000]))
    assert_idle(path)
    env.close()
    assert_idle(path)


def miss_in_a_writer(env, count):
    with env.begin(write=True) as txn:
        assert not any(map(txn.get, keys(b"missed", count)))


WAYS_TO_MISS = {
    "txn.get": miss,
    "env.get": lambda env, count: list(map(env.get, keys(b"missed", count))),
    "getmulti": lambda env, count: env.begin().cursor().getmulti(keys(b"missed", count)),
    "writer": miss_in_a_writer,
}


@pytest.mark.parametrize("way", WAYS_TO_MISS.values(), ids=WAYS_TO_MISS)
def test_misses_pay_for_the_scan(way, env, path):
    fill(env, MANY)
    way(env, 1900)
    assert_idle(path)
    way(env, 300)
    eventually(lambda: miss(env, 1))
    assert_guarded(env)


def test_only_the_database_that_misses_is_scanned(env, path):
    db = env.open_db(b"named")
    eventually(lambda: miss(env, 100, db))
    assert len(filter_files(path)) == 1
    assert not miss(env, 10)


def test_an_unguarded_commit_is_mended_only_for_more_misses(env, path):
    assert env.guard.wait_ready(PATIENCE)
    eventually(lambda: not our_threads())  # the filter answers just before its build has ended
    files = filter_files(path)
    fill(env._raw, [b"unguarded"])
    assert None not in env.get_many(STORED * 5)
    assert not env._builder.need(env._main._filter).is_wanted
    assert filter_files(path) == files
    eventually(lambda: miss(env, 100))
    assert_guarded(env)


def test_a_disabled_guard_builds_nothing(env, path):
    env.guard.enabled = False
    miss(env, 2000)
    assert (state(env), env.guard.wait_ready()) == ("off", False)
    assert_idle(path)


@pytest.mark.parametrize("options", [{}, {"readonly": True, "lock": False}])
def test_a_program_that_watches_the_statistics_gets_there(options, path, open_guarded):
    env = open_guarded(path, background=True, **options)
    eventually(lambda: state(env) == "ready")
    assert_guarded(env)


def test_an_empty_database_is_ready_at_once(env, tmp_path, open_guarded):
    empty = open_guarded(tmp_path / "empty", background=True)
    assert empty.guard.wait_ready(0)
    assert not our_threads()
    fill(empty, STORED)
    assert_guarded(empty)


@pytest.mark.parametrize("readonly", [False, True])
def test_without_locks_misses_start_no_scan(readonly, env, path, open_guarded):
    """A writer could overwrite the pages under it, and LMDB would abort the process."""
    env.close()
    miss(open_guarded(path, background=True, lock=False, readonly=readonly), 10_000)
    assert_idle(path)


def test_without_locks_statistics_start_no_scan_beside_a_writer(path, open_guarded, peer):
    env = open_guarded(path, background=True, readonly=True, lock=False)
    peer.open("lmdb", path).put(b"new")
    assert state(env) == "stale"
    assert not env.guard.wait_ready()
    assert not our_files(path)
    env.guard.rebuild()
    assert_guarded(env)


def test_misses_find_a_filter_that_another_process_built(path, open_guarded, peer):
    env = open_guarded(path, lock=False, readonly=True)
    peer.open("guarded", path).run("env.guard.rebuild()")
    assert miss(env, 1000) > 500


def delete_all(txn):
    for key in VERY_MANY:
        txn.delete(key)


@pytest.mark.parametrize("delete", [delete_all, lambda txn: txn.drop(txn.env.open_db(), False)])
def test_a_filter_shrinks_by_itself_after_mass_deletion(delete, path, open_guarded):
    write_plainly(path, VERY_MANY)
    env = open_guarded(path, background=True)
    assert env.guard.wait_ready(PATIENCE)
    [large] = filter_files(path)
    size = large.stat().st_size
    with env.begin(write=True) as txn:
        delete(txn)
    eventually(lambda: not large.exists())
    assert sum(file.stat().st_size for file in filter_files(path)) < size / 10
    assert_guarded(env)


def test_so_does_one_whose_keys_are_deleted_as_its_build_ends(path, open_guarded, monkeypatch):
    write_plainly(path, VERY_MANY)
    env, sizes, build = open_guarded(path, background=True), [], builder.build

    def build_and_delete(*arguments):
        yield from build(*arguments)
        sizes.append(max(file.stat().st_size for file in filter_files(path)))
        if len(sizes) == 1:
            with env.begin(write=True) as txn:
                txn.drop(env.open_db(), False)

    monkeypatch.setattr(builder, "build", build_and_delete)
    env.guard.rebuild()
    eventually(lambda: len(sizes) > 1)
    eventually(lambda: env.guard.stats()["main"].nbytes < sizes[0] / 10)
