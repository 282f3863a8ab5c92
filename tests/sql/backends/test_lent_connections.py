"""A `creator=` that lends connections which the application also uses."""

import asyncio
import contextlib
import types

import asyncpg
import psycopg
import psycopg2.pool
import psycopg_pool
import pytest
from sqlalchemy import NullPool, event, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from bloomguard import BloomguardError, InstallError
from bloomguard.sql import AsyncGuard
from tests.support.models import User
from tests.support.site import RATE, total

INSERT = "INSERT INTO users (id, email) VALUES ({0}, 'u{0}')"
ADDED = "SELECT id FROM users WHERE id >= 50 ORDER BY id"


@pytest.fixture(params=["sqlite", "psycopg", "psycopg2", "pymysql"])
def lender(request, open_site):
    """One connection that closing leaves open, as a framework may keep for each thread."""
    site = open_site(request.param)
    options = {"triggers": False, "max_staleness": 600} if site.is_mysql else {}
    site.guard(User.id, **options).close()
    arguments, keywords = site.engine.dialect.create_connect_args(site.url)
    with contextlib.closing(site.engine.dialect.connect(*arguments, **keywords)) as sample:
        kept = type("Kept", (type(sample),), {"close": lambda self: None})
    if site.is_postgres:
        lent = getattr(kept, "connect", kept)(site.dsn)
    else:
        lent = kept(*arguments, **keywords)

    def new_guard(**more):
        more |= {"poolclass": NullPool, "creator": lambda: lent}
        return site.worker(User.id, engine_options=more, background=False, **options)

    yield types.SimpleNamespace(site=site, connection=lent, new_guard=new_guard)
    site.close()
    type(sample).close(lent)


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_the_applications_transaction_is_left_to_the_application(lender, ending):
    _, guard = lender.new_guard(isolation_level="READ UNCOMMITTED")  # set at each checkout
    calls = [lambda: guard.missing(User.id, [1, 99]), guard.rebuild, guard.verify]
    for row, call in enumerate([*calls, calls[0]], 50):  # the first is also the engine's first use
        lender.connection.cursor().execute(INSERT.format(row))
        with pytest.raises(BloomguardError, match="inside a transaction"):
            call()
        getattr(lender.connection, ending)()
        guard.rebuild()
    assert lender.site.outside(ADDED) == (
        [(50,), (51,), (52,), (53,)] if ending == "commit" else []
    )


@pytest.mark.parametrize("when", ["connect", "checkout"])
def test_a_transaction_that_a_listener_begins_for_the_guard_is_ended(lender, when):
    worker, guard = lender.new_guard()

    @event.listens_for(worker.engine, when)
    def read(driver, *_):
        with contextlib.closing(driver.cursor()) as cursor:
            cursor.execute("SELECT count(*) FROM users")

    for calls in (1, 2):
        guard.rebuild()
        assert guard.missing(User.id, [1, 99]) == [99]
        assert total(guard, "skipped") == calls


def test_a_connection_that_commits_by_itself_still_does(lender):
    site, lent = lender.site, lender.connection
    if site.is_mysql:
        lent.autocommit(True)
    else:
        setattr(lent, *(("autocommit", True) if site.is_postgres else ("isolation_level", None)))
    lender.new_guard()[1].rebuild()
    lent.cursor().execute(INSERT.format(50))
    assert site.outside(ADDED) == [(50,)]


@pytest.mark.parametrize("lender", ["psycopg2"], indirect=True)
def test_a_connection_that_commits_by_itself_keeps_its_other_settings(lender):
    lent = lender.connection
    lent.set_session("SERIALIZABLE", readonly=True, deferrable=True, autocommit=True)
    assert lender.new_guard()[1].wait_ready(60)
    with lent.cursor() as cursor:
        for name, value in {
            "isolation": "serializable",
            "read_only": "on",
            "deferrable": "on",
        }.items():
            cursor.execute(f"SHOW transaction_{name}")
            assert cursor.fetchone() == (value,)


@pytest.mark.parametrize("lender", ["sqlite"], indirect=True)
def test_saving_a_filter_leaves_the_busy_timeout_as_it_was(lender):
    lender.connection.execute("PRAGMA busy_timeout = 30000")
    lender.site.outside("CREATE TABLE other (id int)")  # so that the guard scans, and then saves
    with lender.new_guard()[1] as guard:
        assert guard.wait_ready(60)
    assert lender.connection.execute("PRAGMA busy_timeout").fetchone() == (30000,)


@pytest.mark.parametrize("kind", ["sqlite", "psycopg", "psycopg2", "pymysql", "mysqldb", "wrapped"])
def test_the_applications_only_connection_is_refused_and_left_open(open_site, kind):
    class Wrapper:
        def __getattr__(self, name):
            return getattr(only, name)

    site = open_site("pymysql" if kind == "wrapped" else kind)
    options = {"triggers": False, "max_staleness": 600} if site.is_mysql else {}
    site.guard(User.id, **options).close()
    arguments, keywords = site.engine.dialect.create_connect_args(site.url)
    only = site.engine.dialect.connect(*arguments, **keywords)
    creator = Wrapper if kind == "wrapped" else lambda: only
    worker, guard = site.worker(User.id, engine_options={"creator": creator}, **options)
    with worker.Session.begin() as session:
        session.execute(text(INSERT.format(50)))
        with pytest.raises(InstallError, match="the same connection"):
            guard.rebuild()
        assert session.get(User, 99) is None
    assert site.outside(ADDED) == [(50,)]


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_a_pool_that_closing_gives_nothing_back_to_is_not_drained(open_site, closing, driver):
    site = open_site(driver)
    site.guard(User.id).close()
    if driver == "psycopg":
        pool = closing(psycopg_pool.ConnectionPool(site.dsn, open=True, min_size=4, timeout=5))
    else:
        pool = psycopg2.pool.ThreadedConnectionPool(1, 4, site.dsn)
    engine_options = {"creator": pool.getconn}
    worker, guard = site.worker(
        User.id, engine_options=engine_options, quiet_window=0, background=False
    )
    for _ in range(5):
        guard.rebuild()
        assert guard.wait_ready(60)
        worker.miss(2)
    assert total(guard, "skipped") == 10


def test_a_pool_is_known_for_one_though_it_retires_its_connections(pg, closing):
    pg.guard(User.id).close()
    options = {"min_size": 1, "max_lifetime": 0, "timeout": 20, "close_returns": True}
    pool = closing(psycopg_pool.ConnectionPool(pg.dsn, open=True, **options))
    engine_options = {"poolclass": NullPool, "creator": pool.getconn}
    worker, guard = pg.worker(User.id, engine_options=engine_options, quiet_window=0)
    assert guard.wait_ready(60)
    before = pool.get_stats()["requests_num"]
    worker.miss(3)
    assert (total(guard, "skipped"), pool.get_stats()["requests_num"] - before) == (3, 3)


def test_a_pool_class_that_hands_connections_back_gets_every_one(pg, closing):
    class HandingBack(NullPool):
        def _close_connection(self, connection, *, terminate=False):
            pool.putconn(connection)

    pg.guard(User.id).close()
    pool = closing(psycopg_pool.ConnectionPool(pg.dsn, open=True, min_size=1, timeout=20))
    options = {"poolclass": HandingBack, "creator": pool.getconn}
    worker, guard = pg.worker(User.id, engine_options=options, background=False)
    assert guard.wait_ready(60)
    assert (worker.finds(1), worker.skips()) == (True, True)


def test_the_engines_options_and_listeners_are_undone_after_missing(pg, closing):
    pg.guard(User.id).close()
    pg.outside("CREATE SCHEMA other", "CREATE TABLE other.users (id int)")
    pool = closing(psycopg_pool.ConnectionPool(pg.dsn, open=True, min_size=1, close_returns=True))
    options = {"poolclass": NullPool, "creator": pool.getconn}
    options["execution_options"] = {"postgresql_readonly": True}
    worker, guard = pg.worker(User.id, engine_options=options, background=False)
    heard = []
    for name in ("begin", "rollback"):
        event.listen(worker.engine, name, lambda _, name=name: heard.append(name))
    assert guard.missing(User.id, [1, 99]) == [99]
    assert heard == ["begin", "rollback"]
    with pool.connection() as connection:
        connection.execute(INSERT.format(50))


def test_a_failing_async_creator_is_not_tried_at_every_miss(pg):
    async def connect():
        tries.append(is_down)
        if is_down:
            raise OSError("no token")
        return await asyncpg.connect(pg.dsn)

    async def live():
        nonlocal is_down
        engine = create_async_engine("postgresql+asyncpg://", async_creator=connect)
        await (await engine.connect()).close()
        is_down, sessions = True, async_sessionmaker(engine)
        async with AsyncGuard(engine, User.id) as guard:
            guard.attach(sessions)
            for _ in range(30):
                async with sessions() as session:
                    assert await session.get(User, 99) is None
            assert 0 < tries.count(True) < 15
            is_down = False
            assert await guard.wait_ready(60)
        await engine.dispose()

    tries, is_down = [], False
    pg.guard(User.id).close()
    asyncio.run(live())


def test_an_async_pool_gets_its_connection_back_as_it_was(pg):
    async def configure(connection):
        await connection.set_autocommit(True)
        await connection.set_isolation_level(psycopg.IsolationLevel.SERIALIZABLE)

    async def live():
        options = {"min_size": 1, "close_returns": True, "configure": configure, "open": False}
        async with psycopg_pool.AsyncConnectionPool(pg.dsn, **options) as pool:
            url = "postgresql+psycopg://"
            engine = create_async_engine(url, poolclass=NullPool, async_creator=pool.getconn)
            async with AsyncGuard(engine, User.id, error_rate=RATE, background=False) as guard:
                await guard.install()
            async with pool.connection() as connection:
                return connection.autocommit, connection.isolation_level

    assert asyncio.run(live()) == (True, psycopg.IsolationLevel.SERIALIZABLE)


def test_an_asyncpg_pool_is_refused_and_left_whole(pg):
    async def live():
        async with asyncpg.create_pool(pg.dsn, min_size=1, max_size=1) as pool:

            async def borrow():
                return await pool.acquire(timeout=20)

            url = "postgresql+asyncpg://"
            engine = create_async_engine(url, poolclass=NullPool, async_creator=borrow)
            sessions = async_sessionmaker(engine)
            async with AsyncGuard(engine, User.id) as guard:
                guard.attach(sessions)
                async with sessions() as session:
                    assert await session.get(User, 99) is None
                with pytest.raises(InstallError, match="asyncpg pool"):
                    await guard.rebuild()
                async with sessions() as session:
                    assert await session.scalar(text("SELECT 1")) == 1

    pg.guard(User.id).close()
    asyncio.run(live())
