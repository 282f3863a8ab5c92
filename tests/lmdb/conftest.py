import pytest

import bloomguard.lmdb as guarded
from tests.lmdb.helpers import MAP_SIZE, PATIENCE, STORED, Peer, write_plainly


@pytest.fixture
def path(tmp_path):
    """A store that plain py-lmdb wrote."""
    write_plainly(tmp_path / "store", STORED)
    return tmp_path / "store"


@pytest.fixture
def open_guarded():
    """Without background work unless asked, so that a test decides when filters are built."""
    opened = []

    def open_store(path, **options):
        defaults = {"map_size": MAP_SIZE, "max_dbs": 4, "sync": False, "background": False}
        opened.append(guarded.open(str(path), **defaults | options))
        return opened[-1]

    yield open_store
    for env in opened:
        env.close()


@pytest.fixture
def env(path, open_guarded):
    env = open_guarded(path)
    env.guard.rebuild()
    return env


@pytest.fixture(params=[0, 1], ids=["lmdb-0.9", "lmdb-1.0"])
def each_engine(request, tmp_path, open_guarded):
    """Like `env`, once on each of py-lmdb's engines."""
    write_plainly(tmp_path / "engine", STORED, lib_version=request.param)
    env = open_guarded(tmp_path / "engine")
    env.guard.rebuild()
    return env


@pytest.fixture
def patient(monkeypatch):
    """BE_PATIENT, for this process."""
    monkeypatch.setattr("bloomguard.lmdb._lookup.changes.WRITER_PATIENCE", PATIENCE)
    monkeypatch.setattr("bloomguard.lmdb._lookup.proof._SECONDS_FOR_A_WRITER", PATIENCE)


@pytest.fixture
def new_peer():
    peers = []

    def start():
        peers.append(Peer())
        return peers[-1]

    yield start
    for peer in peers:
        peer.kill()


@pytest.fixture
def peer(new_peer):
    return new_peer()
