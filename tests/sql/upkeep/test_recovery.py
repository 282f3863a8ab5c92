"""Persistence and recovery: damaged saved filters, kills, forks and full disks."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import threading
import tracemalloc

import pytest

from bloomguard import BloomFilter
from tests.support.models import User
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

PREAMBLE = """
import os, re, signal, sys, warnings
warnings.filterwarnings("ignore", ".*multi-threaded")  # from a fork, since Python 3.12
from sqlalchemy import create_engine, event
from sqlalchemy.orm import sessionmaker
from bloomguard.sql import Guard
from tests.support.models import User
engine = create_engine(sys.argv[1])
Session = sessionmaker(engine)
def found(n):
    with Session() as session:
        return session.get(User, n) is not None
"""


def run_script(site, body, *arguments):
    url = site.url.render_as_string()
    command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(body), url, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def saved_filter_place(site):
    return (
        (site.ours("saved"), "filter") if site.is_postgres else ("bloomguard_filters", "snapshot")
    )


def loads_without_a_scan(site):
    _, guard = site.worker(User.id, background=False)
    report = guard.verify()  # which loads, and never builds
    assert report
    return not report.unused


def test_a_new_worker_loads_the_saved_filter_and_the_log(site):
    site.guard(User.id).close()
    site.outside("DELETE FROM users WHERE id = 5")
    site.add_users(50, 51)
    worker, guard = site.worker(User.id)
    eventually(worker.skips)
    stats = guard.stats()["users.id"]
    assert (stats.keys, stats.backlog) == (7, 2)  # a scan would have found 6
    assert worker.finds(50)


def test_a_normal_exit_stores_what_was_built_in_memory(lite):
    lite.guard(User.id).close()
    lite.outside("CREATE TABLE unrelated (x)")
    assert not loads_without_a_scan(lite)
    assert run_script(lite, "guard = Guard(engine, User.id); guard.wait_ready()").returncode == 0
    assert loads_without_a_scan(lite)


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "one bit": lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:],
    "another store's": lambda data: BloomFilter(1024).to_bytes(),
    "future version": lambda data: data[:8] + b"\x63" + data[9:],
    "absurd size": lambda data: data[:16] + b"\xff" * 7 + data[23:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_a_bad_saved_filter_is_rebuilt(open_site, kind, damage):
    site = open_site(kind)
    site.guard(User.id).close()
    table, column = saved_filter_place(site)
    data = DAMAGE[damage](bytes(site.outside(f"SELECT {column} FROM {table}")[0][0]))
    with site.connect() as connection:
        connection.execute(
            f"UPDATE {table} SET {column} = {'%s' if site.is_postgres else '?'}", [data]
        )
    assert not loads_without_a_scan(site)
    worker, guard = site.worker(User.id)
    assert worker.finds(1)
    assert guard.wait_ready()
    assert worker.finds(1)
    assert worker.skips()


def test_verify_finds_keys_that_went_round_the_log_and_stops_the_filter(site):
    guard = site.guard(User.id, background=False)
    site.add_users(50, 52)
    if site.is_postgres:
        site.outside(f"DELETE FROM {site.ours('log')}")
    else:
        ((log,),) = site.outside("SELECT name FROM sqlite_master WHERE name GLOB '*_log'")
        site.outside(f"UPDATE {log} SET key = NULL")
    report = guard.verify()
    assert (bool(report), report.missing) == (False, {"users.id": 3})
    assert site.finds(50)
    assert guard.wait_ready()
    assert site.finds(50)


def test_compaction_empties_the_log_and_other_workers_follow(site):
    guard = site.guard(User.id)
    worker, other = site.worker(User.id)
    site.add_users(10, 3000)
    site.outside("DELETE FROM users WHERE id > 10")
    guard.compact(vacuum=False)
    assert site.log_size() == 0
    eventually(lambda: worker.skips() and other.stats()["users.id"].keys == 6)
    assert worker.agrees(lambda session: session.get(User, 11)) == (None, True)


def test_compaction_shrinks_a_sqlite_file(lite):
    guard = lite.guard()
    lite.add_users(10, 40_000)
    lite.outside("DELETE FROM users WHERE id >= 10", "PRAGMA wal_checkpoint")
    before = os.path.getsize(lite.url.database)
    guard.compact()
    assert os.path.getsize(lite.url.database) < before / 5
    assert loads_without_a_scan(lite)


def test_two_compactions_at_once_beside_a_writer(site):
    guards = [site.guard(User.id), site.worker(User.id)[1]]
    errors = []

    def compact(guard):
        try:
            for _ in range(4):
                guard.compact()
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=compact, args=[guard]) for guard in guards]
    for thread in threads:
        thread.start()
    for n in range(100, 160):
        site.add_users(n, n)
        assert site.finds(n)
    for thread in threads:
        thread.join()
    assert not errors
    assert guards[0].wait_ready()
    assert guards[0].missing(User.id, range(100, 161)) == [160]


@pytest.mark.parametrize("kind", ["sqlite-wal", "psycopg"])
def test_an_insert_from_before_a_rebuild_commits_after_its_scan(open_site, kind):
    site = open_site(kind)
    guard = site.guard()
    with site.connect() as slow:
        slow.execute("BEGIN")
        slow.execute("INSERT INTO users (id, email) VALUES (50, 'u50@example.com')")
        # SQLite has one writer, so there the rebuild cannot end before the commit.
        guard.rebuild(progress=None if site.is_postgres else lambda *progress: slow.commit())
        slow.commit()
    assert site.finds(50)
    assert site.skips()


# Forks a child that dies before its first statement, then one that dies before its second...
KILLED = """
countdown = 1
def step(*_):
    global countdown
    countdown -= 1
    if not countdown:
        os.kill(os.getpid(), signal.SIGKILL)
def trace(connection, _):
    connection.set_trace_callback(lambda sql: sql.startswith(("SELECT", "PRAGMA", "--")) or step())
if engine.name == "sqlite":
    event.listen(engine, "connect", trace)
else:
    changes = re.compile(r"DO |VACUUM|request|start_reading|claim|\\.save\\(|prune")
    last = [""]
    def trace(cursor, sql, *rest):  # just before and just after each change
        if changes.search(sql + last.pop()) or sys.argv[2] == "uninstall":
            step()
        last.append(sql)
    for name in ("do_execute", "do_execute_no_params"):
        event.listen(engine, name, trace)
guard = Guard(engine, User.id, background=False)
while not (child := os.fork()) or os.waitpid(child, 0)[1]:
    if child:
        print(flush=True)
        input()
        countdown += 1
    else:
        getattr(guard, sys.argv[2])()
        os._exit(0)
"""


@pytest.mark.parametrize("operation", ["install", "compact", "uninstall"])
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_sigkill_at_every_step(open_site, kind, operation):
    site = open_site(kind)
    survivor = site.guard(User.id, background=False, quiet_window=0)
    if operation == "install":
        survivor.uninstall()
    command = [sys.executable, "-c", PREAMBLE + KILLED, site.url.render_as_string(), operation]
    kills = 0
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as killer:
        while killer.stdout.readline():
            kills += 1
            site.add_users(100 + kills, 100 + kills)
            assert site.finds(100 + kills)
            survivor.install()
            assert survivor.verify().checked == {"users.id": 5 + kills}
            assert survivor.missing(User.id, range(101, 102 + kills)) == [101 + kills]
            if operation == "install":
                survivor.uninstall()
            os.write(killer.stdin.fileno(), b"\n")
    assert killer.returncode == 0
    assert kills >= 3


def test_a_writer_killed_while_it_waits_out_a_window(pg):
    pg.guard(quiet_window=1)
    script = (
        "import psycopg, sys; psycopg.connect(sys.argv[1], autocommit=True).execute(sys.argv[2])"
    )
    sql = f"SELECT {pg.ours('open')}(1000000); COMMIT; "
    sql += "INSERT INTO users VALUES (50, 'u50@example.com')"
    with subprocess.Popen([sys.executable, "-c", script, pg.dsn, sql]) as writer:
        eventually(lambda: pg.outside("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
        writer.send_signal(signal.SIGKILL)
    pg.add_users(51, 51)
    assert pg.finds(51)
    eventually(lambda: pg.outside("SELECT FROM users WHERE id = 50"))  # the server carries on
    assert pg.finds(50)


def test_a_guard_made_before_a_fork_works_in_each_child_and_in_the_parent(site):
    site.guard(User.id).close()
    done = run_script(
        site,
        """
        guard = Guard(engine, User.id, error_rate=1e-9)
        guard.attach(Session)
        def work(n):
            assert guard.wait_ready()
            assert not found(n)
            with Session.begin() as session:
                session.add(User(id=n))
            assert found(n) and guard.stats()["users.id"].skipped
        for n in (50, 51, 52):  # the first fork comes while the filter is loading
            engine.dispose()
            if not (child := os.fork()):
                work(n)
                sys.exit()
            assert os.waitpid(child, 0)[1] == 0
            assert found(n)
            work(n + 10)
        """,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_a_full_disk_fails_the_save_and_nothing_else(lite):
    lite.guard(User.id).close()
    lite.add_users(10, 30_000)
    done = run_script(
        lite,
        """
        import resource
        guard = Guard(engine, User.id, error_rate=1e-12, background=False)
        guard.attach(Session)
        guard.wait_ready()
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, [os.path.getsize(engine.url.database) // 2] * 2)
        try:
            guard.compact()
        except Exception as error:
            print(error)
        """,
    )
    assert "disk" in done.stdout, done.stderr
    assert lite.outside("PRAGMA integrity_check") == [("ok",)]
    worker, guard = lite.worker(User.id)
    assert guard.wait_ready()
    assert guard.missing(User.id, [10, 30_000, 30_001]) == [30_001]
    eventually(worker.skips)


def test_a_read_only_database(open_site):
    site = open_site("sqlite")
    site.guard().close()
    site.outside("CREATE TABLE unrelated (x)")
    worker, guard = site.worker(url=f"sqlite:///file:{site.url.database}?mode=ro&uri=true")
    assert guard.wait_ready()
    with pytest.raises(Exception, match="readonly"):
        guard.rebuild()
    site.add_users(50, 50)
    assert worker.finds(50)
    assert worker.skips()


@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_a_scan_takes_the_filters_memory_plus_a_constant(open_site, kind):
    site = open_site(kind)
    peaks = []
    for first, last in [(10, 30_000), (30_001, 150_000)]:
        site.add_users(first, last)
        with site.guard(User.email, error_rate=0.01, background=False) as guard:
            with contextlib.ExitStack() as stack:
                tracemalloc.start()
                stack.callback(tracemalloc.stop)
                guard.rebuild()
                peaks.append(tracemalloc.get_traced_memory()[1])
            guard.uninstall()
    assert peaks[1] < peaks[0] + 1_500_000  # the keys alone would be 8 MB more
