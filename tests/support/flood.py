"""Reader processes that flood a guard with misses, while the test commits keys in some way."""

import contextlib
import multiprocessing
import time

from sqlalchemy.exc import OperationalError

from tests.support.models import User
from tests.support.site import Site
from tests.support.waiting import eventually

WRONG, SKIPPED = range(2)
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload([__name__])


def read(url, engine_options, options, newest, counts, ready):
    """Look up each writer's newest committed key, between misses, until killed."""
    site = Site(url, **engine_options)
    guard = site.new_guard(User.id, **options)
    guard.attach(site.Session)
    guard.wait_ready()
    seen = list(newest)
    ready.release()
    deadline = time.monotonic() + 170
    while time.monotonic() < deadline:
        with contextlib.suppress(OperationalError), site.Session() as session:  # in a crash
            for writer, key in enumerate(newest):
                if key != seen[writer]:
                    counts[WRONG] += session.get(User, key) is None
                    seen[writer] = key
            for miss in range(-20, 0):
                counts[WRONG] += session.get(User, miss) is not None
        counts[SKIPPED] = guard.stats()["users.id"].skipped
        time.sleep(0.0005)


class Flood:
    """Put each key in `newest` once it is committed."""

    def __init__(self, writers, readers):
        self.newest = processes.RawArray("q", writers)
        self.counts = [processes.RawArray("q", 2) for _ in range(readers)]

    @property
    def wrong(self):
        return sum(counts[WRONG] for counts in self.counts)

    def wait_for_skips(self):
        """Until each reader has looked up the newest keys, and is skipping misses."""
        goals = [(counts, counts[SKIPPED] + 60) for counts in self.counts]
        eventually(lambda: all(counts[SKIPPED] > goal for counts, goal in goals))


@contextlib.contextmanager
def flooding(url, writers=1, readers=2, engine_options=None, **options):
    flood, ready = Flood(writers, readers), processes.Semaphore(0)
    arguments = (url, engine_options or {}, options, flood.newest)
    children = [
        processes.Process(target=read, args=(*arguments, counts, ready)) for counts in flood.counts
    ]
    try:
        for child in children:
            child.start()
        assert all(ready.acquire(timeout=60) for _ in children)
        yield flood
        flood.wait_for_skips()
    finally:
        for child in children:
            child.kill()
            child.join()
