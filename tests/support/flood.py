"""Reader processes that flood a guard with misses, while the test commits keys in some way."""

import contextlib
import multiprocessing
import time

from sqlalchemy.exc import OperationalError

from tests.support.models import User
from tests.support.site import Site

processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload([__name__])


def read(url, engine_options, options, newest, stop, ready, results):
    """Look up each writer's newest committed key, between misses, until told to stop."""
    wrong = 0
    with contextlib.closing(Site(url, **engine_options)) as site:
        guard = site.new_guard(User.id, **options)
        guard.attach(site.Session)
        guard.wait_ready()
        ready.release()
        seen = list(newest)
        deadline = time.monotonic() + 120
        while not stop.value and time.monotonic() < deadline:
            with contextlib.suppress(OperationalError), site.Session() as session:  # in a crash
                for writer, key in enumerate(newest):
                    if key != seen[writer]:
                        wrong += session.get(User, key) is None
                        seen[writer] = key
                for miss in range(-20, 0):
                    wrong += session.get(User, miss) is not None
            time.sleep(0.0005)
        results.put((wrong, guard.stats()["users.id"].skipped))


class Flood:
    """Put each key in `newest` once it is committed. The counts are known at the end."""

    def __init__(self, writers):
        self.newest = processes.RawArray("q", writers)
        self.wrong = self.skipped = None


@contextlib.contextmanager
def flooding(url, writers=1, readers=2, engine_options=None, **options):
    stop, ready, results = processes.RawValue("b"), processes.Semaphore(0), processes.Queue()
    flood = Flood(writers)
    arguments = (url, engine_options or {}, options, flood.newest, stop, ready, results)
    children = [processes.Process(target=read, args=arguments) for _ in range(readers)]
    try:
        for child in children:
            child.start()
        assert all(ready.acquire(timeout=60) for _ in children)
        yield flood
        stop.value = 1
        outcomes = [results.get(timeout=60) for _ in children]
        flood.wrong, flood.skipped = map(sum, zip(*outcomes, strict=True))
    finally:
        for child in children:
            child.kill()
            child.join()
