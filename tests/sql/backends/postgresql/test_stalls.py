"""Nothing that a guard does keeps a writer, or a lookup, waiting."""

import concurrent.futures
from pathlib import Path

import pytest

from tests.support.models import User

pytestmark = pytest.mark.slow

IMPATIENT = "SET lock_timeout = '10s'"


@pytest.mark.parametrize("job", ["rebuild", "verify"])
def test_ddl_and_the_writers_behind_it_get_through_in_the_middle_of_a_scan(pg, job):
    pg.partition_users(2)
    pg.add_users(1, 199)
    guard = pg.guard(User.id)
    changes = [
        "CREATE TABLE part_2 PARTITION OF users FOR VALUES FROM (200) TO (300)",
        "ALTER TABLE users ADD note text",
        "INSERT INTO users VALUES (200, 'u200@example.com')",
        "UPDATE users SET id = 0, email = 'u0@example.com' WHERE id = 199",  # behind the scan
    ]

    def change_the_table(*progress):
        pg.outside(IMPATIENT, *changes)
        changes.clear()

    getattr(guard, job)(progress=change_the_table)
    assert not changes
    assert all(map(pg.finds, (0, 1, 198, 200)))
    assert guard.wait_ready()
    assert pg.skips()


@pytest.mark.parametrize(
    "rewrite", ["VACUUM FULL users", "ALTER TABLE users ALTER age TYPE bigint"]
)
def test_a_table_that_is_rewritten_in_the_middle_of_a_scan_loses_no_key(pg, rewrite):
    pg.add_users(100, 9_999)
    pg.outside("DELETE FROM users WHERE id BETWEEN 100 AND 3999")  # so that the rest move forward
    guard, rewrites = pg.guard(User.id), [rewrite]
    guard.rebuild(progress=lambda *_: rewrites and pg.outside(IMPATIENT, rewrites.pop()))
    assert not rewrites
    assert guard.missing(User.id, range(3_999, 10_000)) == [3_999]
    assert pg.skips()


def test_a_scan_that_meets_ddl_ends_after_it(pg):
    guard = pg.guard(User.id)
    with concurrent.futures.ThreadPoolExecutor() as threads, pg.connect() as migration:
        migration.execute("BEGIN; ALTER TABLE users ADD note text")
        rebuild = threads.submit(guard.rebuild)
        assert not concurrent.futures.wait([rebuild], 0.3).done
        migration.execute("INSERT INTO users VALUES (50, 'u50@example.com'); COMMIT")
    rebuild.result()
    assert pg.finds(50)
    assert pg.skips()


def test_a_poll_never_waits_for_the_servers_compiler(pg):
    def has_compiler(connection):
        return "llvmjit" in Path(f"/proc/{connection.info.backend_pid}/maps").read_text()

    pg.guard(User.id)
    ((state,),) = pg.outside(f"SELECT bloomguard.state_now('{pg.tag()}')")
    with pg.connect() as worker:
        assert worker.execute(f"SELECT {pg.ours('poll')}(%s, '3:3:', 1)", [state]).fetchone()[0]
        was_used = has_compiler(worker)
        if worker.execute("SELECT pg_jit_available()").fetchone() != (True,):
            pytest.skip("this server has no JIT compiler")
        assert (was_used, has_compiler(worker)) == (False, True)


def test_a_poll_looks_up_no_labels_for_a_key_without_an_enum(pg):
    """That would make a poll cost the server three times as much."""
    pg.guard(User.id)
    pg.add_users(50, 50)
    plan = [line for (line,) in pg.outside(f"EXPLAIN ANALYZE TABLE {pg.ours('readable')}")]
    of_labels = next(n for n, line in enumerate(plan) if "InitPlan" in line) + 1
    assert "never executed" in plan[of_labels]
