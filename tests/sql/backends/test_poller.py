"""The one poller: its time limit, its reconnecting, and what it leaves on a connection."""

import concurrent.futures
import os
import signal
import sqlite3

import psycopg
import psycopg2.extras
import psycopg_pool
import pytest
from sqlalchemy import NullPool, text

from bloomguard.sql._backends.postgresql import libpq
from tests.support.drivers import POSTGRES_DRIVERS, on_drivers
from tests.support.models import User
from tests.support.site import bypass_reasons, total

POLLERS = (
    "SELECT pid FROM pg_stat_activity "
    "WHERE datname = current_database() AND query ~ '^SELECT (/. )?bloomguard.poll'"
)
SESSION = text(
    "SELECT (SELECT count(*) FROM pg_prepared_statements WHERE name ~ 'bloomguard'), "
    "(SELECT count(*) FROM pg_settings WHERE source = 'session' AND name !~ '^transaction_')"
)


@pytest.mark.parametrize("background", [True, False])
@on_drivers(*POSTGRES_DRIVERS)
def test_a_lookup_does_not_wait_for_a_poll_that_hangs(site, background):
    guard = site.fill().guard(User.id, quiet_window=0, background=background)
    assert site.skips()
    stopped = [pid for (pid,) in site.outside(POLLERS)]
    site.add_users(50, 50)
    try:
        for pid in stopped:
            os.kill(pid, signal.SIGSTOP)
        assert site.finds(50)
    finally:
        for pid in stopped:
            os.kill(pid, signal.SIGCONT)
    assert "busy" in bypass_reasons(guard)
    assert guard.wait_ready(60)
    assert (site.finds(50), site.skips()) == (True, True)


@on_drivers(*POSTGRES_DRIVERS)
def test_an_idle_connection_that_the_server_has_ended_is_replaced(site):
    guard = site.fill().guard(User.id, quiet_window=0, background=False)
    assert site.outside(f"SELECT pg_terminate_backend(pid, 60000) FROM ({POLLERS}) pollers")
    site.add_users(50, 50)
    assert site.finds(50)
    assert "no_connection" not in bypass_reasons(guard)
    assert guard.wait_ready(60)
    assert site.skips()


@pytest.mark.parametrize("level", ["read committed", "repeatable read"])
def test_a_pool_behind_creator_gets_its_one_connection_back_as_it_was(pg, closing, level):
    pg.guard(User.id).close()
    pg.outside(f"ALTER DATABASE {pg.url.database} SET default_transaction_isolation = '{level}'")
    pool = closing(psycopg_pool.ConnectionPool(pg.dsn, min_size=1, close_returns=True, open=True))
    options = {"poolclass": NullPool, "creator": pool.getconn, "isolation_level": "READ COMMITTED"}
    worker, guard = pg.worker(User.id, engine_options=options, quiet_window=0)
    assert guard.wait_ready()
    pg.add_users(50, 50)
    assert (worker.finds(50), worker.skips()) == (True, True)
    with worker.Session() as session:
        assert session.execute(SESSION).one() == (0, 0)
        assert session.get(User, 99) is None  # while it holds the only connection
    assert pool.get_stats()["pool_available"] == 1


def test_a_creator_that_lends_nothing_keeps_its_connection_for_polls(pg):
    pg.guard(User.id).close()
    options = {"creator": lambda: pg.connect().thing}
    worker, guard = pg.worker(User.id, engine_options=options, quiet_window=0)
    assert guard.wait_ready(60)
    with worker.Session() as session:
        assert [session.get(User, n) is None for n in (1, 99)] == [False, True]
    assert (total(guard, "skipped"), len(pg.outside(POLLERS))) == (1, 1)


def test_a_sqlite_connection_that_outlives_closing_keeps_its_timeout(lite):
    class Kept(sqlite3.Connection):
        def close(self):
            idle.append(self)

    def connect():
        options = {"timeout": 7, "check_same_thread": False, "factory": Kept}
        return idle.pop() if idle else sqlite3.connect(lite.url.database, **options)

    idle = []
    lite.guard(User.id).close()
    options = {"poolclass": NullPool, "creator": connect}
    worker, guard = lite.worker(User.id, engine_options=options, background=False)
    assert guard.wait_ready()
    assert worker.skips()
    assert {one.execute("PRAGMA busy_timeout").fetchone() for one in idle} == {(7000,)}
    for one in idle:
        sqlite3.Connection.close(one)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("psycopg", {"cursor_factory": psycopg.ClientCursor, "prepare_threshold": None}),
        ("psycopg", {"autocommit": True, "prepare_threshold": 0}),
        ("psycopg2", {"cursor_factory": psycopg2.extras.NamedTupleCursor}),
        ("psycopg2", {"connection_factory": psycopg2.extras.DictConnection}),
        ("sqlite", {"detect_types": sqlite3.PARSE_DECLTYPES | sqlite3.PARSE_COLNAMES}),
        ("sqlite", {"isolation_level": "EXCLUSIVE", "cached_statements": 0}),
    ],
)
def test_whatever_options_the_driver_was_given(open_site, kind, arguments):
    site = open_site(kind, connect_args=arguments)
    site.guard()
    site.add_users(50, 50)
    assert (site.finds(50), site.finds(51), site.skips()) == (True, False, True)


def test_sqlite_connections_that_belong_to_one_thread(open_site, caplog):
    site = open_site("sqlite", poolclass=NullPool, connect_args={"check_same_thread": True})
    guard = site.guard(User.id)
    for n in range(50, 54):
        site.add_users(n, n)
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            assert thread.submit(lambda n=n: site.finds(n) and site.skips()).result()
        assert site.skips()
    guard.close()
    assert not caplog.records


def test_psycopg2_without_access_to_its_libpq(open_site, monkeypatch):
    monkeypatch.setattr(libpq, "library", lambda: None)
    site = open_site("psycopg2")
    site.guard(User.id)
    site.add_users(50, 50)
    assert (site.finds(50), site.skips()) == (True, True)


def test_a_creator_that_raises_its_own_error_fails_no_lookup(lite):
    def connect():
        if is_down:
            raise LookupError("no token")
        return sqlite3.connect(lite.url.database, check_same_thread=False)

    is_down = False
    worker, guard = lite.worker(User.id, engine_options={"creator": connect}, background=False)
    guard.install()
    assert worker.finds(1)  # which leaves a connection in the pool
    is_down = True
    assert not worker.finds(99)
    assert "no_connection" in bypass_reasons(guard)
