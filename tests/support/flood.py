"""Reader processes that flood a guard with misses, and plain writers that commit meanwhile."""

import contextlib
import multiprocessing
import time

import psycopg

from tests.support.models import User
from tests.support.site import Site

processes = multiprocessing.get_context("spawn")


def read(url, options, newest, stop, ready, results):
    """Look up each writer's newest committed key, between misses, until told to stop."""
    wrong = 0
    with contextlib.closing(Site(url)) as site:
        guard = site.new_guard(User.id, **options)
        guard.attach(site.Session)
        guard.wait_ready()
        ready.release()
        seen = list(newest)
        deadline = time.monotonic() + 120
        with site.Session() as session:
            while not stop.value and time.monotonic() < deadline:
                for writer, key in enumerate(newest):
                    if key != seen[writer]:
                        seen[writer] = key
                        wrong += session.get(User, key) is None
                for miss in range(-20, 0):
                    wrong += session.get(User, miss) is not None
        results.put((wrong, guard.stats()["users.id"].skipped))


def write(dsn, writer, newest, commits, pause):
    with psycopg.connect(dsn, autocommit=True) as connection:
        for n in range(commits):
            time.sleep(pause)
            key = 1_000_000 * (writer + 1) + n
            connection.execute("INSERT INTO users (id) VALUES (%s)", [key])
            newest[writer] = key


@contextlib.contextmanager
def flooding(site, newest=(), readers=2, **options):
    """Yields a list that gets each reader's (wrong answers, lookups skipped) at the end."""
    stop, ready, results = processes.RawValue("b"), processes.Semaphore(0), processes.Queue()
    arguments = (site.url, options, newest, stop, ready, results)
    children = [processes.Process(target=read, args=arguments) for _ in range(readers)]
    outcomes = []
    try:
        for child in children:
            child.start()
        assert all(ready.acquire(timeout=60) for _ in children)
        yield outcomes
        stop.value = 1
        outcomes += [results.get(timeout=60) for _ in children]
    finally:
        for child in children:
            child.kill()
            child.join()
