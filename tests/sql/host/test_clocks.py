"""Clocks that stop, jump or are replaced."""

import asyncio
import itertools
import subprocess
import sys
from unittest import mock

import freezegun
import pytest
import time_machine
from sqlalchemy.ext.asyncio import create_async_engine

from bloomguard.sql import AsyncGuard
from tests.support.models import User
from tests.support.service import ROOT
from tests.support.site import total

FREEZERS = {
    "freezegun": lambda: freezegun.freeze_time("2024-01-01"),
    "time-machine": lambda: time_machine.travel(4e9, tick=False),
    "mock": lambda: mock.patch.multiple(
        "time", monotonic=lambda: 1e12, perf_counter=int, clock_gettime=lambda _: 1e12
    ),
}


def found(site, n):
    return site.run(lambda session: session.get(User, n) is not None)[0]


@pytest.mark.parametrize("freezer", FREEZERS)
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_answers_are_right_and_skipped_in_and_after_a_frozen_test(open_site, kind, freezer):
    site = open_site(kind)
    site.guard().close()
    worker, guard = site.worker()
    with FREEZERS[freezer]():
        assert guard.wait_ready(60)
        worker.miss(300)
        site.add_users(50, 50)
        assert (worker.finds(50), worker.finds(51), worker.skips()) == (True, False, True)
    site.add_users(51, 51)
    assert (worker.finds(51), worker.skips()) == (True, True)


def test_waiting_ends_under_a_frozen_clock(open_site):
    lite = open_site("sqlite")
    lite.guard().close()
    engine = create_async_engine(lite.url.set(drivername="sqlite+aiosqlite"))

    async def wait():
        async with AsyncGuard(engine, User.id) as guard:
            is_ready = await guard.wait_ready(60)
        await engine.dispose()
        return is_ready

    with FREEZERS["freezegun"]():
        assert asyncio.run(wait())
        with lite.connect() as locker:
            locker.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
            worker = lite.worker(engine_options={"connect_args": {"timeout": 0}})
            assert not worker[1].wait_ready(0.05)


def test_a_clock_that_was_frozen_before_the_import(open_site):
    lite = open_site("sqlite")
    lite.guard().close()
    script = f"""
import freezegun; freezegun.freeze_time("2024-01-01").start()
from tests.support.site import Site, User
site = Site("{lite.url}")
guard = site.guard(User.id, max_staleness=0.01)
site.miss(); site.add_users(50, 50)
import time; time.sleep(0.01)
assert site.finds(50) and site.skips()
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.parametrize("options", [{}, {"triggers": False}], ids=["log", "scans"])
@pytest.mark.parametrize("mishap", ["suspended", "stopped", "set back"])
def test_a_lease_ends_whatever_happens_to_our_own_clock(lite, clock, monkeypatch, options, mishap):
    guard = lite.guard(User.id, max_staleness=3600, background=False, **options)
    assert lite.skips()
    lite.add_users(50, 50)
    assert not found(lite, 50)  # which is what max_staleness allows
    if mishap == "stopped":
        monkeypatch.setattr("bloomguard._runtime.clock.now", itertools.repeat(clock()).__next__)
        lite.miss()
    else:
        clock.advance(3600 if mishap == "suspended" else -60)
    assert found(lite, 50)
    assert total(guard, "skipped") >= 2
