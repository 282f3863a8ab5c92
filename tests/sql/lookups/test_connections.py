"""A guard that is attached to the engine."""

import asyncio

import pytest
from sqlalchemy import event, exists, func, insert, select, text
from sqlalchemy.exc import DBAPIError, ResourceClosedError
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session

from bloomguard.sql import AsyncGuard
from tests.sql.lookups.test_forms import SKIPPED
from tests.support.drivers import DRIVERS, on_drivers
from tests.support.models import ALL_KEYS, User
from tests.support.site import RATE, bypass_reasons, total

users = User.__table__


def by_id(n):
    return select(users.c.id).where(users.c.id == n)


CORE = {
    "rows": lambda c, n: c.execute(select(users).where(users.c.id == n)),
    "entity": lambda c, n: c.execute(select(User).where(User.id == n)),
    "attributes": lambda c, n: c.execute(select(User.age, User.id + 1).where(User.id == n)),
    "scalar": lambda c, n: c.scalar(by_id(n)),
    "mappings": lambda c, n: [dict(row) for row in c.execute(by_id(n)).mappings()],
    "rowcount": lambda c, n: (lambda result: (result.rowcount, result.all()))(c.execute(by_id(n))),
    "exists": lambda c, n: c.execute(select(exists().where(users.c.id == n))),
    "count": lambda c, n: c.execute(select(func.count()).where(users.c.id == n)),
    "begins": lambda c, n: (c.scalar(by_id(n)), c.in_transaction()),
}


def attached(site, *keys, **options):
    guard = site.fill().new_guard(*keys, **options)
    guard.install()
    guard.attach(site.engine)
    return guard


@on_drivers(*DRIVERS)
def test_a_connection_skips_its_misses(site, subtests):
    guard = attached(site, User.id)
    for name, form in CORE.items():
        for n in (2, 99):
            with subtests.test(name, n=n):
                outcome, sent = site.run(lambda c, f=form, n=n: f(c, n), site.engine.connect)
                plain, _ = site.run(lambda c, f=form, n=n: f(c, n), site.plain_engine.connect)
                assert (outcome, bool(sent)) == (plain, n == 2)
    assert (total(guard, "skipped"), total(guard, "passed")) == (len(CORE), len(CORE))

    with site.engine.connect() as connection:
        for n, end in [(50, connection.commit), (51, connection.rollback)]:
            assert connection.scalar(by_id(n)) is None
            connection.execute(insert(users), {"id": n})
            assert [connection.scalar(by_id(n)), connection.scalar(by_id(99))] == [n, None]
            end()
        site.add_users(52, 52)
        assert [connection.scalar(by_id(n)) for n in (50, 52, 99)] == [50, 52, None]
    assert (total(guard, "skipped"), bypass_reasons(guard)) == (len(CORE) + 5, set())
    with pytest.raises(ResourceClosedError):
        connection.scalar(by_id(99))

    with site.engine.connect() as connection:
        cursor = connection.connection.cursor()
        for n in (53, 54):
            assert connection.scalar(by_id(n)) is None
            cursor.execute(f"INSERT INTO users (id) VALUES ({n})")
            assert connection.scalar(by_id(n)) == n
            connection.commit()

    guard.detach(site.engine)
    assert site.run(lambda c: c.scalar(by_id(99)), site.engine.connect)[1]


@on_drivers("pysqlite", "aiosqlite")
def test_any_session_on_the_engine_skips_its_misses(site, subtests):
    attached(site, *ALL_KEYS)
    for name, form in SKIPPED.items():
        with subtests.test(name):
            assert site.agrees(lambda s, form=form: form(s, 99))[1]
            assert not site.agrees(lambda s, form=form: form(s, 2))[1]


@on_drivers("pysqlite", "aiosqlite")
def test_with_engine_and_session_attached_a_lookup_counts_once(site):
    guard = attached(site, User.id)
    guard.attach(site.Session)
    with site.Session() as session:
        for n in (1, 99):
            session.get(User, n)
            session.scalar(by_id(n))
            session.query(User).filter_by(id=n).all()
            session.connection().scalar(by_id(n))
        session.scalar(select(User).where(User.id > 0))
    stats = guard.stats()["users.id"]
    assert (stats.skipped, stats.passed, stats.bypassed) == (4, 4, {"no_equality": 1})


@on_drivers(*DRIVERS)
def test_the_usual_rollback_fixture(site):
    guard = attached(site, User.id)
    if not site.is_postgres:  # as SQLAlchemy advises, for savepoints to work
        site.engine.dispose()
        event.listen(site.engine, "connect", lambda c, _: setattr(c, "isolation_level", None))
        event.listen(site.engine, "begin", lambda c: c.exec_driver_sql("BEGIN"))
    for n, mode in enumerate(["create_savepoint", "conditional_savepoint"] * 2, 50):
        if n == 52:
            guard.attach(site.Session)
        with site.engine.connect() as connection:
            outer = connection.begin()
            with site.Session(bind=connection, join_transaction_mode=mode) as session:
                session.add(User(id=n))
                session.commit()
                before = total(guard, "skipped")
                assert session.scalar(by_id(n)) == n
                assert session.get(User, 99) is None
                assert total(guard, "skipped") == before + 1
            outer.rollback()
        assert not site.finds(n)


@on_drivers("psycopg", "asyncpg")
def test_what_sets_a_connection_apart(site):
    guard = attached(site, User.id)
    site.outside("CREATE SCHEMA other", "CREATE TABLE other.users AS SELECT 99 AS id")
    elsewhere = {"schema_translate_map": {None: "other"}}
    with site.engine.execution_options(**elsewhere).connect() as connection:
        assert connection.scalar(by_id(99)) == 99
    with site.engine.connect() as connection:
        assert connection.scalar(by_id(99), execution_options=elsewhere) == 99
        connection.execute(text("SET search_path = other"))
        connection.commit()
        assert connection.scalar(by_id(99)) == 99
        connection.invalidate()
    site.outside("DROP SCHEMA other CASCADE")

    with site.engine.execution_options(isolation_level="REPEATABLE READ").connect() as connection:
        assert connection.scalar(by_id(99)) is None  # which takes the snapshot
        site.add_users(99, 99)
        assert connection.scalar(by_id(99)) is None
    with site.engine.connect() as connection:
        with pytest.raises(DBAPIError, match="division"):
            connection.execute(text("SELECT 1 / 0"))
        with pytest.raises(DBAPIError, match="aborted"):
            connection.scalar(by_id(98))
    assert total(guard, "skipped") == 0


def test_a_listener_that_changes_statements_is_not_passed_over(open_site):
    site = open_site("sqlite")
    site.guard().attach(site.engine)
    event.listen(site.engine, "before_execute", lambda c, s, *rest: (by_id(1), [], {}), retval=True)
    with site.engine.connect() as connection, Session(site.engine) as session:
        assert connection.scalar(by_id(99)) == session.scalar(by_id(99)) == 1


@pytest.mark.parametrize(("kind", "driver"), [("sqlite", "aiosqlite"), ("psycopg", "asyncpg")])
def test_an_async_connection(open_site, kind, driver):
    url = open_site(kind).url

    async def main():
        engine = create_async_engine(url.set(drivername=f"{url.get_backend_name()}+{driver}"))
        async with AsyncGuard(engine, User.id, error_rate=RATE) as guard:
            await guard.install()
            guard.attach(engine)
            async with engine.begin() as connection:
                assert (await connection.execute(by_id(50))).all() == []
                await connection.execute(insert(users), {"id": 50})
                assert [await connection.scalar(by_id(n)) for n in (50, 51)] == [50, None]
                assert [row async for row in await connection.stream(by_id(51))] == []
                raw = await connection.get_raw_connection()
                await raw.driver_connection.execute("INSERT INTO users (id) VALUES (51)")
                assert await connection.scalar(by_id(51)) == 51
            assert total(guard, "skipped") == 2
        await engine.dispose()

    asyncio.run(main())
