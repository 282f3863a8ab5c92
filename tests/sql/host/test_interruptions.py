"""An exception from a signal handler, such as a job's time limit, arrives and breaks nothing."""

import gc
import itertools
import random

import pytest
from sqlalchemy import insert, select

from tests.support.drivers import on_drivers
from tests.support.interrupting import TimeIsUp, interrupted_at
from tests.support.models import User
from tests.support.site import total

# Libraries raise their own, and applications whatever is at hand.
ERRORS = [TimeIsUp, TimeoutError, KeyboardInterrupt, RuntimeError]


def by_get(session, n):
    return session.get(User, n) is not None


def by_a_new_shape(session, n):
    return session.scalar(select(User.id.label(f"id_{n}")).filter_by(id=n)) is not None


def by_a_long_list(session, n):
    return n in session.scalars(select(User.id).where(User.id.in_([1, n, *range(-64, 0)]))).all()


def after_a_write(session, n):
    session.add(User(id=-n))
    return session.scalar(select(User.id).where(User.id == n)) is not None


def interrupt_each_line(site, guard, look_up, share=1.0):
    """Each time, the filter has yet to hear of the key that is looked up."""
    chance, places = random.Random(19), set()
    for line in itertools.count():
        error, n = chance.choice(ERRORS), 100 + line
        if chance.random() > share:
            continue
        with site.plain_engine.begin() as connection:
            connection.execute(insert(User).values(id=n))
        arrived = None
        with site.Session() as session:
            try:
                with interrupted_at(line, error) as interruption:
                    assert look_up(session, n)
                    assert not look_up(session, n + 100_000)
            except BaseException as raised:
                arrived = type(getattr(raised, "orig", raised))  # which SQLAlchemy may wrap
        gc.collect(0)  # a result that was cut off holds SQLite's lock, with or without a guard
        if not interruption.has_come:
            assert arrived is None
            return places
        assert arrived is error, interruption.where
        places.add(interruption.where)
        with site.Session() as session:
            assert by_get(session, n), interruption.where
        assert guard.wait_ready(60)
        skipped = total(guard, "skipped")
        site.miss()
        assert total(guard, "skipped") == skipped + 1, interruption.where


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # it was interrupted first
@on_drivers("pysqlite", "psycopg", "psycopg2", "asyncpg")
def test_at_each_line_of_a_get(site):
    guard = site.fill().guard(User.id, quiet_window=0)
    share = {"pysqlite": 1.0, "psycopg": 0.4}.get(site.engine.driver, 0.1)
    assert len(interrupt_each_line(site, guard, by_get, share)) > 150 * share


@pytest.mark.slow
@pytest.mark.parametrize("look_up", [by_a_new_shape, by_a_long_list, after_a_write])
@on_drivers("pysqlite", "psycopg")
def test_at_a_sample_of_the_lines_of_other_lookups(site, look_up):
    guard = site.fill().guard(User.id, quiet_window=0)
    assert len(interrupt_each_line(site, guard, look_up, 0.04)) > 15


def test_at_each_line_of_the_miss_that_asks_for_the_first_filter(open_site):
    site = open_site("sqlite")
    site.guard(User.id).close()
    site.miss()  # so that SQLAlchemy has compiled it
    for line in itertools.count(0, 23):
        with site.new_guard(User.id) as guard, site.Session() as session:
            guard.attach(site.Session)
            try:
                with interrupted_at(line) as interruption:
                    assert not by_get(session, 99)
            except TimeIsUp:
                assert guard.wait_ready(60), interruption.where
                assert site.skips()
            else:
                assert not interruption.has_come, interruption.where
                break
    assert line > 300
