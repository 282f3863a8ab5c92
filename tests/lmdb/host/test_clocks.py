"""Whatever the program does to its clocks, filters are built and waits end."""

import freezegun
import pytest
import time_machine

from bloomguard._runtime import clock as runtime_clock
from tests.lmdb.helpers import PATIENCE, assert_guarded, fill, miss
from tests.support.waiting import eventually

HOLD_THE_BUILD_LOCK = "lock = env._filters.files_to_build_in().build_lock(); lock.__enter__()"

FREEZERS = {
    "freezegun, past": lambda: freezegun.freeze_time("2001-01-01"),
    "freezegun, future": lambda: freezegun.freeze_time("2099-01-01"),
    "time-machine": lambda: time_machine.travel(0, tick=False),
}


@pytest.mark.parametrize("frozen", FREEZERS.values(), ids=FREEZERS)
def test_during_a_frozen_test_and_after_it(frozen, path, open_guarded, peer):
    peer.open("guarded", path)
    with frozen():
        env = open_guarded(path, background=True)
        env.put(b"before any filter", b"v")
        assert env.guard.wait_ready(PATIENCE)
        fill(env._raw, [b"unguarded"])
        assert env.guard.wait_ready(PATIENCE)
        assert_guarded(env)
    for file in path.glob("bloomguard.*"):
        file.unlink()
    peer.run("env.guard.rebuild()")
    env.put(b"found the new files", b"v")
    assert peer.value("env.guard.stats()['main'].state") == "ready"
    fill(env._raw, [b"unguarded again"])
    eventually(lambda: miss(env, 300))
    assert_guarded(env)


def test_freezegun_before_the_import(path, peer):
    peer.run(
        "import freezegun, sys\n"
        "freezegun.freeze_time('2001-01-01').start()\n"
        "for name in [name for name in sys.modules if name.startswith('bloomguard')]:\n"
        "    del sys.modules[name]\n"
        "import bloomguard.lmdb as guarded"
    )
    assert peer.open("guarded", path, background=True).value(f"env.guard.wait_ready({PATIENCE})")


def test_a_wait_ends_though_our_own_clock_stands_still(path, open_guarded, peer, monkeypatch):
    peer.open("guarded", path).run(HOLD_THE_BUILD_LOCK)
    monkeypatch.setattr(runtime_clock, "now", lambda: 1000.0)
    assert not open_guarded(path, background=True).guard.wait_ready(0.02)


@pytest.mark.parametrize(("ahead", "looks"), [(-1, True), (PATIENCE, False)])
def test_the_kernel_tells_the_time_as_the_runtime_does(ahead, looks, env):
    env._filters.next_look = due = runtime_clock.now() + ahead
    env.put(b"k", b"v")
    assert (env._filters.next_look != due) == looks
