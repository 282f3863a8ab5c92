"""A store whose keys come and go keeps a useful filter."""

import os

import pytest

from bloomguard.lmdb._lookup import proof
from tests.lmdb.helpers import PATIENCE, assert_guarded, fill, keys, miss, state

pytestmark = pytest.mark.slow


@pytest.fixture
def open_stepped(open_guarded, clock, monkeypatch):
    """A store whose background steps the test runs itself, by a clock that only it moves."""

    def open_store(path, **options):
        env = open_guarded(path, background=True, **options)
        monkeypatch.setattr(env._builder._task, "wake", lambda delay=0.0: True)
        env.guard.rebuild()
        return env

    with clock.held():
        yield open_store


def churn(env, clock, live, rounds):
    """Each round takes 10 ms, and replaces 1,000 keys. Returns the share of misses skipped."""
    counts = env._main._filter.lookup_counts
    for first in range(0, 1000 * rounds, 1000):
        if first == 1000 * (rounds // 2):
            before = counts().skipped
        with env.begin(write=True) as txn:
            for number in range(first, first + 1000):
                assert txn.get(b"%09d" % number) is None
                txn.put(b"%09d" % number, b"")
                txn.delete(b"%09d" % (number - live))
        clock.advance(0.01)
        env._builder._step()
    return (counts().skipped - before) / (1000 * (rounds - rounds // 2))


@pytest.mark.parametrize("live", [10, 3000, 30_000])
def test_most_misses_are_skipped_at_any_size(live, tmp_path, open_stepped, clock):
    env = open_stepped(tmp_path / "store")
    assert churn(env, clock, live, rounds=80) > 0.9
    assert env.guard.stats()["main"].nbytes < 150_000
    assert env.guard.verify()


@pytest.mark.filterwarnings("error")
def test_room_for_churn_keeps_within_the_memory_limit(tmp_path, open_stepped, clock):
    env = open_stepped(tmp_path / "store", memory_limit=20_000)
    assert churn(env, clock, 100, rounds=60) > 0.9
    assert 5000 < env.guard.stats()["main"].nbytes <= 20_000


@pytest.mark.parametrize(("misses", "pauses_grow"), [(0, True), (1000, False)])
def test_pauses_grow_only_while_builds_are_wasted(misses, pauses_grow, path, open_stepped, clock):
    env = open_stepped(path)
    backoff = env._builder.need(env._main._filter).backoff
    for _ in range(6):
        miss(env, misses)
        fill(env._raw, [b"unguarded"])
        assert state(env) == "stale"
        clock.advance(backoff.remaining())
        env._builder._step()
        assert state(env) == "ready"
    assert (backoff.remaining() > 1) == pauses_grow


def test_an_overfull_filter_is_not_called_ready(env, path, open_guarded):
    fill(env, keys(b"more", 10_000))
    stats = env.guard.stats()["main"]
    assert (stats.state, "overfull" in stats.detail) == ("stale", True)
    assert env.guard.wait_ready()  # it answers, and no rebuild is coming
    assert state(env) == "stale"
    assert env.guard.verify().checked == {"main": 10_300}
    env.close()
    env = open_guarded(path, background=True)
    assert env.guard.wait_ready(PATIENCE)
    assert_guarded(env)


def test_an_overfull_filter_is_not_waited_for_in_a_store_without_locks(path, open_guarded):
    env = open_guarded(path, background=True, lock=False)
    env.guard.rebuild()
    fill(env, keys(b"more", 10_000))
    assert (env.guard.wait_ready(PATIENCE), state(env)) == (True, "stale")


TAKE_TURNS = """
for number in range(4000):
    if env.get(key := b"%d-%d" % (os.getpid(), number)) is None:
        env.put(key, b"v")
result = env.guard.stats()["main"].bypassed.get("unseen_commit", 0)
"""


def test_two_writers_on_one_core(env, path, new_peer):
    fill(env, keys(b"room", 20_000))
    env.guard.rebuild()
    writers = [new_peer().open("guarded", path).be_patient() for _ in range(2)]
    for writer in writers:
        os.sched_setaffinity(writer.process.pid, {min(os.sched_getaffinity(0))})
    for writer in writers:
        writer.send(TAKE_TURNS)
    assert sum(writer.receive() for writer in writers) < 0.3 * 8000
    assert_guarded(env)


def test_a_dead_writer_costs_the_others_only_a_few_turns(env, monkeypatch):
    ledger, turns = env._filters.files.ledger, []
    monkeypatch.setattr(os, "sched_yield", lambda: turns.append(1))
    for txn_id in range(ledger.covered + 1, ledger.covered + 100):
        ledger.announce(txn_id)
        proof.let_earlier_writers_cover(ledger, txn_id)
    assert 0 < len(turns) < 10
