"""Whole requests: a revocation check, and two queries of tables that have no guard.

Each side has an engine and sessions of its own, because a guard also listens to its engine.
"""

import asyncio
import contextlib
import statistics
import tempfile
import time

from sqlalchemy import ForeignKey, String, create_engine, insert, make_url, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from benchmarks.harness import Row, race
from bloomguard.sql import AsyncGuard, Guard
from tests.support.postgres import Postgres

ROWS = 10_000
PACE = 300  # requests a second, for each side
SECONDS = 8


class Base(DeclarativeBase):
    pass


class Revoked(Base):
    __tablename__ = "revoked"
    token: Mapped[str] = mapped_column(String(40), primary_key=True)


class Account(Base):
    __tablename__ = "accounts"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(40))


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)
    account_id: Mapped[int] = mapped_column(ForeignKey("accounts.id"), index=True)
    text: Mapped[str] = mapped_column(String(40))


def fill(url, rows=ROWS):
    engine = create_engine(url)
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(Revoked), [{"token": f"revoked-{n}"} for n in range(rows)])
        connection.execute(insert(Account), [{"id": n + 1, "name": "Ann"} for n in range(rows)])
        notes = [{"account_id": n // 3 + 1, "text": "milk"} for n in range(3 * rows)]
        connection.execute(insert(Note), notes)
    with engine.connect() as connection:
        last_steps = {"sqlite": "PRAGMA journal_mode = WAL", "postgresql": "ANALYZE"}
        connection.exec_driver_sql(last_steps.get(engine.dialect.name, "ANALYZE TABLE notes"))
        connection.commit()
    engine.dispose()


def check(n, state="valid"):
    return select(Revoked).where(Revoked.token == f"{state}-{n}")


def notes_of(n):
    return select(Note).where(Note.account_id == n).order_by(Note.id).limit(5)


def unguarded_queries(session, n):
    return session.get(Account, n + 1).name, len(session.scalars(notes_of(n)).all())


def all_three(session, n):
    return session.scalar(check(n)), *unguarded_queries(session, n)


def median_times(requests):
    """The sides take turns, each first as often as second, and must give the same answers."""
    times, due = ([], []), time.perf_counter()
    for n in range(PACE * SECONDS):
        answers = []
        for side in (n % 2, 1 - n % 2):
            due = max(due + 0.5 / PACE, time.perf_counter())
            answer, took = requests[side](n, due)
            answers.append(answer)
            times[side].append(took)
        assert answers[0] == answers[1]
    return [statistics.median(taken[PACE:]) for taken in times]


@contextlib.contextmanager
def two_sides(url, **options):
    engines = [create_engine(url) for _ in range(2)]
    factories = list(map(sessionmaker, engines))
    with Guard(engines[0], Revoked.token, **options) as guard:
        guard.install()
        guard.attach(factories[0])
        yield factories, guard
    for engine in engines:
        engine.dispose()


def in_threads(url, work, **options):
    def request_on(sessions):
        def request(n, due):
            time.sleep(max(0, due - time.perf_counter()))
            started = time.perf_counter()
            with sessions() as session:
                answer = work(session, n)
            return answer, time.perf_counter() - started

        return request

    with two_sides(url, **options) as (factories, guard):
        times = median_times(list(map(request_on, factories)))
        return *times, guard.stats()["revoked.token"].skipped / (PACE * SECONDS)


def under_asyncio(url, work, **options):
    url = make_url(url)
    driver = "sqlite+aiosqlite" if url.drivername == "sqlite" else "postgresql+asyncpg"
    engines = [create_async_engine(url.set(drivername=driver)) for _ in range(2)]
    factories = list(map(async_sessionmaker, engines))

    async def request(sessions, n, due):
        await asyncio.sleep(due - time.perf_counter())
        started = time.perf_counter()
        async with sessions() as session:
            answer = [await session.scalar(check(n))] if work is all_three else []
            answer.append((await session.get(Account, n + 1)).name)
            answer.append(len((await session.scalars(notes_of(n))).all()))
        return answer, time.perf_counter() - started

    with asyncio.Runner() as runner:
        guard = AsyncGuard(engines[0], Revoked.token, **options)
        runner.run(guard.install())
        guard.attach(factories[0])
        sides = [lambda n, due, f=f: runner.run(request(f, n, due)) for f in factories]
        times = median_times(sides)
        runner.run(guard.close())
        for engine in engines:
            runner.run(engine.dispose())
    return times


def loop_of_misses(url, miss):
    def misses(sessions):
        with sessions() as session:
            return [miss(session, n) for n in range(2_000)]

    with two_sides(url) as ((guarded, plain), _):
        sides = {"guarded": lambda: misses(guarded), "plain": lambda: misses(plain)}
        return race(sides, per=2_000).values()


def get_misses(session, n):
    return session.get(Revoked, f"valid-{n}")


def first_misses(session, n):
    return session.scalars(check(n)).first()


def rows():
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Postgres()) as server:
        lite = f"sqlite:///{folder}/app.db"
        postgres = server.dsn().replace("postgresql", "postgresql+psycopg")
        fill(lite)
        fill(postgres)
        usual, long = {"quiet_window": 0.02}, {"quiet_window": 0.25}
        requests = [
            ("only the unguarded queries, SQLite", lite, unguarded_queries, {}, 0.98),
            ("only the unguarded queries, PostgreSQL", postgres, unguarded_queries, usual, 0.98),
            ("all three, SQLite", lite, all_three, {}, 1.05),
            ("all three, PostgreSQL", postgres, all_three, usual, 1.06),
            ("all three, PostgreSQL, `quiet_window=0.25`", postgres, all_three, long, 1.18),
        ]
        for run, note in [(in_threads, ""), (under_asyncio, "asyncio")]:
            for name, url, work, options, goal in requests:
                ours, theirs, *_ = run(url, work, **options)
                yield Row(name, ours, "unguarded", theirs, faster=goal, note=note)
        with two_sides(postgres, **usual):
            pass  # which installs the usual window again
        for name, url, miss, goal in [
            ("a loop of `session.get` misses, SQLite", lite, get_misses, 8),
            ("a loop of `session.get` misses, PostgreSQL", postgres, get_misses, 45),
            ("a loop of `scalars(select).first()` misses, SQLite", lite, first_misses, 2),
            ("a loop of `scalars(select).first()` misses, PostgreSQL", postgres, first_misses, 7),
        ]:
            ours, theirs = loop_of_misses(url, miss)
            yield Row(name, ours, "unguarded", theirs, faster=goal)
