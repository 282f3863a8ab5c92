"""The example user service on PostgreSQL: two workers, a flood of misses, and sign-ups."""

import contextlib
import itertools
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.sql_store import KEYS, postgres_url
from tests.support.service import Client, migrate, two_workers
from tests.support.site import Site
from tests.support.waiting import eventually

SECONDS = 5
HEADER = [
    "service",
    "requests a second",
    "p99",
    "table queries for 1,000 requests",
    "a sign-up: mean, longest",
]


def flood(client):
    """Returns each request's seconds."""
    rng, latencies = random.Random(1), []
    deadline = time.perf_counter() + SECONDS
    while (started := time.perf_counter()) < deadline:
        assert client.call(f"/users/{rng.randrange(2 * KEYS, 2**31)}")[0] == 404
        latencies.append(time.perf_counter() - started)
    return latencies


def sign_up(port):
    """Four a second. Returns each one's seconds."""
    latencies = []
    with contextlib.closing(Client(port)) as client:
        for _ in range(4 * SECONDS):
            started = time.perf_counter()
            assert client.call("/users", {"email": f"{time.time_ns()}@new"})[0] == 201
            latencies.append(time.perf_counter() - started)
            time.sleep(max(0, 0.25 - latencies[-1]))
    return latencies


def index_scans(site):
    """The server's own count, which is whole once the service's connections have ended."""
    eventually(lambda: len(site.outside("SELECT FROM pg_stat_activity WHERE client_port > 0")) == 1)
    return site.outside("SELECT idx_scan FROM pg_stat_user_tables WHERE relname = 'users'")[0][0]


def measure(site, url, guarded):
    before = index_scans(site)
    with two_workers(url, UNGUARDED="" if guarded else "1") as clients:
        for client in clients * guarded:
            eventually(lambda c=client: c.call("/users/0") and c.total("skipped"))
        with ThreadPoolExecutor() as threads:
            sign_ups = threads.submit(sign_up, clients[0].port)
            latencies = list(itertools.chain(*threads.map(flood, clients)))
    queries = index_scans(site) - before
    p99 = statistics.quantiles(latencies, n=100)[-1]
    return (
        len(latencies) / SECONDS,
        p99,
        1000 * queries / len(latencies),
        statistics.fmean(sign_ups.result()),
        max(sign_ups.result()),
    )


def table_rows():
    with postgres_url() as sync_url, contextlib.closing(Site(sync_url)) as site:
        url = sync_url.replace("psycopg", "asyncpg")
        migrate(url)
        site.add_users(1, KEYS)
        site.outside(f"SELECT setval(pg_get_serial_sequence('users', 'id'), {KEYS})")
        with site.new_guard(error_rate=0.01) as guard:
            guard.compact()
        runs = {True: [], False: []}
        for guarded in [True, False] * 3:
            runs[guarded].append(measure(site, url, guarded))
    for guarded, measured in runs.items():
        rate, p99, queries, *sign_ups = map(statistics.median, zip(*measured, strict=True))
        name = "guarded" if guarded else "unguarded"
        yield (
            name,
            f"{rate:,.0f}",
            f"{p99 * 1000:.2f} ms",
            f"{queries:,.0f}",
            ", ".join(f"{one * 1000:.0f} ms" for one in sign_ups),
        )
