"""Opening a store of which only the path is known."""

import threading

import pytest

from bloomguard import BloomguardError
from bloomguard.lmdb._api.existing import open_existing
from tests.lmdb.helpers import MAP_SIZE, STORED, fill, write_plainly


def states(env):
    return {name: stats.state for name, stats in env.guard.stats().items()}


@pytest.mark.parametrize("options", [{}, {"subdir": False}, {"lib_version": 1}])
def test_keeps_the_stores_settings(options, tmp_path, open_guarded):
    path = tmp_path / "store"
    with open_guarded(path, error_rate=0.0001, **options) as env:
        fill(env, STORED, env.open_db(b"named"))
        fill(env, [b"named\0 is not a database"])
        env.guard.rebuild()
        nbytes = env.guard.stats()["named"].nbytes
    with open_existing(path) as env:
        assert states(env) == {"main": "ready", "named": "ready"}
        assert env.guard.verify().checked == {"main": 2, "named": len(STORED)}
        env.guard.compact()
        assert env.guard.stats()["named"].nbytes == nbytes
    with open_existing(path) as env:
        assert env.info()["map_size"] == MAP_SIZE
    assert states(open_guarded(path, error_rate=0.0001, **options)) == {"main": "ready"}


def test_builds_nothing(path):
    threads = set(threading.enumerate())
    with open_existing(path) as env:
        assert set(threading.enumerate()) <= threads
        assert states(env) == {"main": "stale"}
        assert env.info()["last_txnid"] == 1


def test_sees_the_filters_of_a_running_process(path, peer, tmp_path):
    peer.open("guarded", path, filter_dir=str(tmp_path / "filters")).run("env.guard.rebuild()")
    with open_existing(path / "data.mdb", filter_dir=tmp_path / "filters") as env:
        assert states(env) == {"main": "ready"}
        assert env.guard.verify()


def test_keeps_the_error_rate_of_stale_filters(path, open_guarded):
    with open_guarded(path, error_rate=0.0001) as env:
        env.guard.rebuild()
    write_plainly(path, [b"unguarded"])
    for _ in range(2):
        with open_existing(path) as env:
            env.guard.rebuild()
    assert states(open_guarded(path, error_rate=0.0001)) == {"main": "ready"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("missing", "no such file"), ("", "no data.mdb"), ("empty", "empty"), ("text", "not an LMDB")],
)
def test_what_is_not_a_store_gets_one_line_and_no_file(name, cause, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("some text\n" * 1000)
    with pytest.raises(BloomguardError, match=cause) as raised:
        open_existing(tmp_path / name)
    assert "\n" not in str(raised.value)
    assert {file.name for file in tmp_path.iterdir()} == {"empty", "text"}
