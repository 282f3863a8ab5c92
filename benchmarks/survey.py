"""What a Survey adds to a query, and whether its advice is right.

python -m benchmarks.survey [SQLite] [PostgreSQL]
"""

import contextlib
import itertools
import random
import statistics
import sys
import tempfile
import threading
import time
from dataclasses import dataclass

from sqlalchemy import create_engine, insert
from sqlalchemy.orm import sessionmaker

from benchmarks.harness import Row, print_ratios, print_table
from benchmarks.sql_store import Base, Twin, User, by_email, email, get
from benchmarks.traffic import arrivals
from bloomguard.sql import Guard, Survey
from tests.support.postgres import Postgres

ROWS = 100_000
SECONDS = 4


@contextlib.contextmanager
def filled(name):
    """The URL of a database whose two tables have the even numbers."""
    with contextlib.ExitStack() as stack:
        if name == "SQLite":
            url = f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/app.db"
        else:
            server = stack.enter_context(contextlib.closing(Postgres()))
            url = server.dsn().replace("postgresql", "postgresql+psycopg")
        engine = create_engine(url)
        Base.metadata.create_all(engine)
        with engine.begin() as connection:
            if name == "SQLite":
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            users = [{"id": n, "email": email(n)} for n in range(0, 2 * ROWS, 2)]
            for model in (User, Twin):
                connection.execute(insert(model), users)
            connection.exec_driver_sql("ANALYZE")
        engine.dispose()
        yield url


def in_one_session(Session, look_up, numbers):
    with Session() as session:
        return [look_up(session, n) is None for n in numbers]


def in_new_sessions(Session, look_up, numbers):
    return [in_one_session(Session, look_up, [n]) for n in numbers]


def paired(surveyed, plain, rounds):
    """Seconds for each side. The difference is small beside the machine's drift, so it is the
    median ratio of many short runs, each beside its twin."""
    pairs = []
    for round_number in range(rounds):
        times, answers = {}, []
        for side in [surveyed, plain][:: -1 if round_number % 2 else 1]:
            started = time.perf_counter()
            answers.append(side())
            times[side] = time.perf_counter() - started
        assert answers[0] == answers[1]
        pairs.append((times[surveyed] / times[plain], times[plain]))
    ratio, seconds = map(statistics.median, zip(*pairs, strict=True))
    return ratio * seconds, seconds


def overhead(name, url):
    """Each side has its own engine, so the plain one pays for nothing of ours."""
    engines = [create_engine(url), create_engine(url)]
    factories = list(map(sessionmaker, engines))
    with Survey(engines[0]) as survey:
        survey.attach(factories[0])
        for work, run, look_up, first in [
            ("`select` that misses, a new session each", in_new_sessions, by_email, 1),
            ("`select` that hits, a new session each", in_new_sessions, by_email, 0),
            ("`select` that misses, in one session", in_one_session, by_email, 1),
            ("`get` that misses, in one session", in_one_session, get, 1),
        ]:
            numbers = range(first, 2 * ROWS, 2 * ROWS // 20)
            sides = [lambda f=f, r=run, u=look_up, n=numbers: r(f, u, n) for f in factories]
            ours, theirs = (seconds / len(numbers) for seconds in paired(*sides, rounds=300))
            yield Row(f"Survey, {name}: {work}", ours, "unwatched", theirs, slower=1.05)
    assert all(key.skippable for key in survey.report().keys.values())
    for engine in engines:
        engine.dispose()


@dataclass
class Workload:
    name: str
    miss_share: float = 1
    lookups: float | None = 30  # a second; None is a loop
    commits: float = 0  # a second, by another thread
    inserts: bool = False  # each key that it has looked up


WORKLOADS = [
    Workload("30 misses/s, 50 commits/s", commits=50),
    Workload("30 misses/s, 1 commit/s", commits=1),
    Workload("a flood of misses", lookups=None),
    Workload("a loop, 30% misses", miss_share=0.3, lookups=None),
    Workload("a loop, 10% misses", miss_share=0.1, lookups=None),
    Workload("every lookup finds its row", miss_share=0, lookups=None),
    Workload("look up a new key, insert, commit", lookups=None, inserts=True),
]
ADVICE_HEADER = ["workload", "the survey advises", "guarded lookups", "advice"]
_unused = itertools.count(10**8)


def add(session, model):
    n = next(_unused)
    session.add(model(id=n, email=email(n)))


def play(workload, sides, writer):
    """Each side is a session factory and its model. Returns their mean seconds for a lookup."""

    def write():
        for pause in arrivals(workload.commits, SECONDS, seed=2) if workload.commits else ():
            time.sleep(pause)
            with writer.begin() as session:
                for _, model in sides:
                    add(session, model)

    (thread := threading.Thread(target=write)).start()
    rng, times = random.Random(1), {side: [] for side in sides}
    for pause in arrivals(workload.lookups, SECONDS, seed=1):
        misses = rng.random() < workload.miss_share
        for Session, model in rng.sample(sides, len(sides)):
            if pause:
                time.sleep(pause / len(sides))
            n, started = 2 * rng.randrange(ROWS) + misses, time.perf_counter()
            with Session() as session:
                assert (by_email(session, n, model) is None) == misses
                if workload.inserts:
                    add(session, model)
                    session.commit()
            times[Session, model].append(time.perf_counter() - started)
    thread.join()
    return [statistics.fmean(times[side]) for side in sides]


def advice(name, url, workload):
    """Surveys a table, then guards its twin as advised, or with the defaults if it was not to."""
    engines = [create_engine(url) for _ in range(4)]
    surveyed, guarded, plain, writer = map(sessionmaker, engines)
    with Survey(engines[0]) as survey:
        survey.attach(surveyed)
        play(workload, [(surveyed, Twin)], writer=surveyed)
    key = survey.report().keys["twins.email"]
    with Guard(engines[1], User.email, **key.options) as guard:
        guard.install()
        guard.attach(guarded)
        ours, theirs = play(workload, [(guarded, User), (plain, Twin)], writer)
        guard.uninstall()
    for engine in engines:
        engine.dispose()
    setting = ", ".join(f"`{name}={value}`" for name, value in key.options.items())
    return [
        f"{name}: {workload.name}",
        f"a guard, with {setting or 'the defaults'}" if key.pays else "no guard",
        f"{theirs / ours:.2f}x as fast",
        "right" if key.pays == (theirs / ours > 1.05) else "**wrong**",
    ]


def main(names=()):
    for name in names or ["SQLite", "PostgreSQL"]:
        with filled(name) as url:
            print_ratios(overhead(name, url))
            print_table(ADVICE_HEADER, (advice(name, url, workload) for workload in WORKLOADS))


if __name__ == "__main__":
    main(sys.argv[1:])
