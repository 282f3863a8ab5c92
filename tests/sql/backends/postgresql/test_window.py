"""The quiet window, and max_staleness."""

import contextlib
import threading

import pytest
from sqlalchemy import text

from tests.support import flood
from tests.support.models import User
from tests.support.site import total
from tests.support.waiting import eventually

QUIET_UNTIL = "SELECT last_value FROM bloomguard.quiet_until"
NOW = "(date_part('epoch', clock_timestamp()) * 1e6)::bigint"


def run_flood(pg):
    """Returns the wrong answers, the lookups skipped, and the windows that were seen."""
    pg.guard(User.id).close()
    newest = flood.processes.RawArray("q", 2)
    windows = set()
    with flood.flooding(pg, newest) as outcomes, pg.connect() as watcher:
        writers = [
            flood.processes.Process(target=flood.write, args=(pg.dsn, n, newest, 16, 0.27))
            for n in range(2)
        ]
        for writer in writers:
            writer.start()
        for writer in writers:
            while writer.is_alive():
                windows.add(watcher.execute(QUIET_UNTIL).fetchone())
                writer.join(0.02)
            assert writer.exitcode == 0
    return *map(sum, zip(*outcomes, strict=True)), len(windows)


def test_under_a_flood_every_commit_is_found_at_once(pg):
    wrong, skipped, windows = run_flood(pg)
    assert wrong == 0
    assert windows > 20
    assert skipped > 20 * windows


def test_without_the_writers_wait_the_flood_finds_wrong_answers(pg):
    pg.guard(User.id).close()
    pg.outside(
        "CREATE OR REPLACE FUNCTION bloomguard.wait_out_window() RETURNS void RETURN NULL::void"
    )
    assert run_flood(pg)[0] > 0


def window_is_open(pg):
    return pg.outside(f"SELECT last_value > {NOW} FROM bloomguard.quiet_until") == [(True,)]


def miss(site, times):
    with site.Session() as session:
        for _ in range(times):
            assert session.get(User, -1) is None


def test_stray_misses_open_no_window(pg):
    pg.guard()
    miss(pg, 5)
    assert pg.outside(QUIET_UNTIL) == [(0,)]
    eventually(lambda: miss(pg, 100) or pg.outside(QUIET_UNTIL) != [(0,)])


@pytest.mark.parametrize("options", [{"quiet_window": 0}, {"max_staleness": 0.001}])
def test_these_options_never_make_a_writer_wait(pg, options):
    pg.guard().close()
    guard = pg.guard(**options)
    miss(pg, 500)
    assert total(guard, "skipped") > 400
    assert pg.outside(QUIET_UNTIL) == [(0,)]


def test_frequent_commits_keep_windows_shut(pg):
    pg.guard(User.id)
    windows = set()
    with pg.connect() as writer:
        for n in range(100, 400):
            writer.execute("INSERT INTO users (id) VALUES (%s)", [n])
            miss(pg, 5)
            windows.add(writer.execute(QUIET_UNTIL).fetchone())
    assert len(windows) < 30


@pytest.mark.parametrize(
    "setting", ["", "SET CONSTRAINTS ALL IMMEDIATE", "SET session_replication_role = replica"]
)
def test_a_commit_lands_after_the_window(pg, setting):
    pg.guard(quiet_window=0.3)
    with pg.connect() as writer:
        writer.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; {setting}")
        assert pg.outside("SELECT bloomguard.open_window(300000) > 0") == [(True,)]
        writer.execute("SAVEPOINT s; INSERT INTO users (id) VALUES (50); ROLLBACK TO s")
        writer.execute("INSERT INTO users (id) VALUES (51); COMMIT")
    assert not window_is_open(pg)


def test_no_window_opens_while_a_writer_is_committing_and_no_lock_leaks(pg):
    pg.guard(quiet_window=0.5)
    with pg.connect() as writer, pg.connect() as reader:
        writer.execute("BEGIN; SET CONSTRAINTS ALL IMMEDIATE; INSERT INTO users (id) VALUES (50)")
        assert reader.execute("SELECT bloomguard.open_window(500000)").fetchone() == (0,)
        writer.execute("COMMIT")
        reader.execute("BEGIN")
        assert reader.execute("SELECT bloomguard.open_window(9000000)").fetchone()[0] in range(
            1, 500_001
        )
        held = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
        assert not reader.execute(held).fetchall()


def test_an_implausible_window_holds_a_writer_no_longer_than_the_installed_one(pg):
    pg.guard()
    pg.outside(f"SELECT setval('bloomguard.quiet_until', {NOW} + 3600000000)")
    writer = threading.Thread(target=pg.add_users, args=(50, 50), daemon=True)
    writer.start()
    writer.join(60)
    assert pg.finds(50)


def test_no_window_opens_if_writers_would_not_wait(pg):
    pg.guard()
    pg.outside("ALTER TABLE bloomguard.log DISABLE TRIGGER at_commit")
    miss(pg, 300)
    assert pg.outside(QUIET_UNTIL) == [(0,)]


def test_max_staleness_trusts_one_poll(site):
    guard = site.guard(User.id, max_staleness=3600, background=False)
    miss(site, 1)
    site.add_users(50, 50)
    assert site.run(lambda session: session.get(User, 50)) == (None, [])
    assert guard.wait_ready()
    assert site.run(lambda session: session.get(User, 50).id)[0] == 50


def test_max_staleness_expires(site):
    site.guard(User.id, max_staleness=0.05, background=False)
    miss(site, 1)
    site.add_users(50, 50)
    eventually(lambda: site.run(lambda session: session.get(User, 50))[0])


def test_under_max_staleness_this_engines_commits_are_seen_at_once(site):
    site.guard(User.id, max_staleness=3600, background=False)

    def found(n):
        return site.run(lambda session: session.get(User, n) is not None)[0]

    with site.Session() as session, site.engine.connect() as connection:
        assert not found(50)
        session.add(User(id=50))
        session.commit()
        assert found(50)
        connection.execute(text("INSERT INTO users (id) VALUES (51)"))
        assert not found(51)
        connection.commit()
        assert found(51)
    with site.Session() as session:
        session.get(User, 1)
        session.connection().connection.cursor().execute("INSERT INTO users (id) VALUES (52)")
        assert not found(52)
        session.commit()
        assert found(52)
    with site.engine.begin() as connection:
        connection.execute(text("SELECT 1"))
        connection.connection.cursor().execute("INSERT INTO users (id) VALUES (54)")
        assert not found(54)
    assert found(54)
    with contextlib.closing(site.engine.raw_connection()) as raw:
        assert not found(53)
        raw.cursor().execute("INSERT INTO users (id) VALUES (53)")
        raw.commit()
        assert found(53)
