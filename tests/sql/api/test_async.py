"""AsyncGuard, on each async driver."""

import asyncio
import contextlib
import threading
import uuid

import pytest
from sqlalchemy import event, select, text
from sqlalchemy.ext.asyncio import (
    AsyncSession,
    async_scoped_session,
    async_sessionmaker,
    create_async_engine,
)
from sqlalchemy.orm import Session

from bloomguard import InstallError
from bloomguard.sql import AsyncGuard, Guard
from tests.sql.lookups.test_forms import SKIPPED
from tests.support.models import ALL_KEYS, Base, Token, User, sample_rows
from tests.support.postgres import find_pgbouncer, pgbouncer
from tests.support.site import RATE, comparable, total
from tests.support.tools import require

DRIVERS = {"aiosqlite": "sqlite-wal", "asyncpg": "psycopg", "psycopg": "psycopg"}


@pytest.fixture(params=DRIVERS)
def site(request, open_site):
    site = open_site(DRIVERS[request.param])
    site.async_url = site.url.set(drivername=f"{site.url.get_backend_name()}+{request.param}")
    return site


@contextlib.asynccontextmanager
async def guarded(url, *keys, install=True, engine_options=None, **options):
    engine = create_async_engine(url, **(engine_options or {}))
    sessions = async_sessionmaker(engine)
    if not engine.url.database:
        async with sessions.begin() as session:
            await session.run_sync(lambda s: Base.metadata.create_all(s.connection()))
            session.add_all(sample_rows())
    try:
        async with AsyncGuard(engine, *(keys or [User.id]), error_rate=RATE, **options) as guard:
            if install:
                await guard.install()
            guard.attach(sessions)
            yield guard, sessions
    finally:
        await engine.dispose()


async def get(sessions, user_id):
    async with sessions() as session:
        return await session.get(User, user_id)


async def whole_life(url, add_user, **options):
    async with guarded(url, *ALL_KEYS, **options) as (guard, sessions):
        sent = []
        event.listen(sessions.kw["bind"].sync_engine, "before_execute", lambda *a: sent.append(a))
        assert await guard.wait_ready()
        async with sessions() as session:
            assert await session.get(User, 50) is None
            assert await session.get(Token, uuid.uuid4()) is None
            assert await session.scalar(select(Token).filter_by(digest=b"?")) is None
            assert list((await session.execute(select(User.age).filter_by(email="?"))).keys()) == [
                "age"
            ]
            assert (sent, total(guard, "skipped")) == ([], 4)
            assert [row async for row in await session.stream(select(User).filter_by(id=50))] == []
        await add_user(sessions)
        assert await get(sessions, 50)
        async with sessions() as session:
            session.add(User(id=51))
            assert await session.get(User, 51)
        assert await guard.missing(User.id, [50, 51, 1]) == [51]
        assert await guard.missing(Token.digest, [b"\x00\xff\\", b"?"]) == [b"?"]
        await guard.rebuild()
        await guard.compact()
        assert await guard.verify()
        await guard.uninstall()
        assert await get(sessions, 50)


def test_a_guards_whole_life(site):
    asyncio.run(whole_life(site.async_url, lambda _: asyncio.to_thread(site.add_users, 50, 50)))


def test_in_memory():
    async def add_user(sessions):
        async with sessions.begin() as session:
            await session.execute(text("INSERT INTO users (id) VALUES (50)"))

    asyncio.run(whole_life("sqlite+aiosqlite://", add_user))


def test_every_form_agrees_and_is_skipped(site):
    def outcome(session, form, n):
        try:
            return comparable(form(session, n))
        except Exception as error:
            return type(error)

    async def main():
        async with guarded(site.async_url, *ALL_KEYS) as (guard, sessions):
            for name, form in SKIPPED.items():
                for n in (2, 99):
                    before = total(guard, "skipped")
                    async with sessions() as session:
                        got = await session.run_sync(outcome, form, n)
                    assert got == site.run(lambda s, f=form, n=n: f(s, n), site.Plain)[0], name
                    assert total(guard, "skipped") - before == (n == 99), name

    with pytest.warns(match="Query.get"):
        asyncio.run(main())


@pytest.mark.slow
def test_asyncpg_behind_pgbouncer(postgres, pg):
    require(find_pgbouncer(), "PgBouncer")
    arguments = {
        "statement_cache_size": 0,
        "prepared_statement_cache_size": 0,
        "prepared_statement_name_func": lambda: f"s{uuid.uuid4().hex}",
    }
    with pgbouncer(postgres) as port:
        url = pg.url.set(drivername="postgresql+asyncpg", port=port)
        add_user = lambda _: asyncio.to_thread(pg.add_users, 50, 50)  # noqa: E731
        asyncio.run(whole_life(url, add_user, engine_options={"connect_args": arguments}))


def test_a_worker_loads_by_itself_and_survives_cancellation(site):
    site.guard(User.id).close()

    async def main():
        async with guarded(site.async_url, install=False, quiet_window=0) as (guard, sessions):
            while not total(guard, "skipped"):
                assert await get(sessions, 99) is None
            for n in range(100, 140):
                lookups = [asyncio.create_task(get(sessions, n)) for _ in range(5)]
                await asyncio.sleep(0)  # each is now waiting for its poll
                assert sum(lookup.cancel() for lookup in lookups[:3]) == 3
                await asyncio.gather(*lookups, return_exceptions=True)
                site.add_users(n, n)
                assert await get(sessions, n)
            return total(guard, "skipped")

    assert asyncio.run(main()) > 40


def test_the_loop_runs_during_a_rebuild(site):
    async def main():
        async with guarded(site.async_url) as (guard, sessions):
            scanning, carry_on = threading.Event(), threading.Event()

            def hold_up(*progress):
                scanning.set()
                assert carry_on.wait(60)

            rebuild = asyncio.create_task(guard.rebuild(progress=hold_up))
            await asyncio.to_thread(scanning.wait)
            assert await get(sessions, 99) is None
            carry_on.set()
            await rebuild
            assert total(guard, "skipped") == 1

    asyncio.run(main())


def test_attaching_leaves_other_factories_alone(site):
    class OwnSession(AsyncSession):
        pass

    async def main():
        async with guarded(site.async_url) as (guard, sessions):
            engine = sessions.kw["bind"]
            scoped = async_scoped_session(async_sessionmaker(engine), asyncio.current_task)
            guard.attach(scoped)
            guard.attach(OwnSession)
            guard.detach(sessions)
            for factory in (
                scoped,
                lambda: OwnSession(engine),
                async_sessionmaker(engine),
                sessions,
            ):
                await get(factory, 99)
            assert total(guard, "skipped") == 2
            assert AsyncSession.sync_session_class is Session
            with pytest.raises(TypeError, match="AsyncGuard"):
                Guard(engine, User.id)

    asyncio.run(main())


def test_a_guard_that_was_never_installed_says_so(site):
    async def main():
        async with guarded(site.async_url, install=False) as (guard, _):
            with pytest.raises(InstallError, match=r"guard\.install"):
                await guard.wait_ready()

    asyncio.run(main())


def test_disposing_of_the_engine_ends_the_first_connection_too(open_site):
    site = open_site("sqlite")
    site.guard(User.id).close()

    async def main():
        engine = create_async_engine(site.url.set(drivername="sqlite+aiosqlite"))
        events = []
        for name in ("connect", "close"):
            event.listen(engine.sync_engine, name, lambda *_, name=name: events.append(name))
        guard = AsyncGuard(engine, User.id)
        guard.stats()  # which has the guard connect, as the engine never has
        await asyncio.sleep(0)
        await engine.dispose()
        assert events[:2] == ["connect", "close"]
        await guard.close()

    asyncio.run(main())
