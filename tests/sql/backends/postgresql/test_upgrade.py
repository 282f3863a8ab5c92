"""From schema versions 1 and 2 to version 3, while the database is in use."""

import concurrent.futures
import contextlib
import itertools
import threading
from pathlib import Path

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import Column, Integer, LargeBinary, MetaData, String, Table

import bloomguard.alembic  # noqa: F401
from bloomguard import InstallError
from tests.support.models import User
from tests.support.released import released_worker
from tests.support.site import total
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

FIXTURE = Path(__file__).parents[3] / "fixtures" / "v1-postgresql.sql"
columns = Column("id", Integer), Column("name", String), Column("tag", LargeBinary)
items = Table("items", MetaData(), *columns).c
PAIR = (items.name, items.tag)


@pytest.fixture
def old(new_owner):
    """An ordinary owner's version 1. Its filters hold a deleted key, which a scan would drop."""
    site = new_owner()
    site.outside(FIXTURE.read_text())
    with site.new_guard(items.id, PAIR) as guard:
        guard.rebuild()
    site.outside("DELETE FROM items WHERE id = 1", "INSERT INTO items VALUES (3, 'three', '')")
    return site


def versions(site):
    rows = site.outside("SELECT to_jsonb(f) FROM bloomguard.filters f")
    return [row.get("schema_version", row["version"]) for (row,) in rows]


@contextlib.contextmanager
def writing(site, table):
    """Yields the list of ids that another connection has committed so far."""
    committed, stop = [], threading.Event()

    def write():
        with site.connect() as connection:
            for n in itertools.count(100):
                connection.execute(f"INSERT INTO {table} (id) VALUES ({n})")
                committed.append(n)
                if stop.wait(0.005):
                    return

    with concurrent.futures.ThreadPoolExecutor() as threads:
        writer = threads.submit(write)
        try:
            eventually(lambda: committed or writer.done())
            yield committed
        finally:
            stop.set()
        writer.result()


def test_a_role_that_may_not_upgrade_goes_on_using_version_1(old, pg):
    url = pg.new_role()
    old.outside(f"GRANT SELECT ON items TO {url.username}")
    _, guard = old.worker(items.id, url=url)
    guard.install()
    assert guard.missing(items.id, [2, 3, 4]) == [4]
    assert (versions(old), total(guard, "skipped")) == ([1, 1], 1)


def test_install_upgrades_every_key_beside_a_writer_and_needs_no_scan(old):
    _, running = old.worker(items.id)
    assert running.wait_ready()
    with writing(old, "items") as committed:
        old.new_guard(items.id).install()
        so_far = len(committed)
        eventually(lambda: len(committed) > so_far + 2)
        assert running.missing(items.id, list(committed)) == []
    assert versions(old) == [3, 3]
    _, new = old.worker(items.id, PAIR)
    for guard in (running, new):
        assert guard.wait_ready()
        assert guard.missing(items.id, [1, 2, 3, 4, *committed]) == [1, 4]
        assert total(guard, "false_positives") == 1
    pairs = [("två", b"\xff"), ("three", b""), ("three", b"\xff")]
    assert new.missing(PAIR, pairs) == pairs[2:]
    assert total(new, "skipped") == 2
    assert old.outside("SELECT DISTINCT quiet_window FROM bloomguard.filters") == [(20_000,)]


@pytest.mark.parametrize(
    "gap",
    [
        "ALTER TABLE items DISABLE TRIGGER bloomguard_1; INSERT INTO items (id) VALUES (9)",
        "ALTER TABLE items DISABLE TRIGGER bloomguard_1; INSERT INTO items (id) VALUES (9); "
        "ALTER TABLE items ENABLE ALWAYS TRIGGER bloomguard_1",
        "INSERT INTO items (id) VALUES (9); COMMIT; TRUNCATE bloomguard.log",
    ],
)
def test_a_filter_that_version_1_could_not_prove_is_not_carried_over(old, gap):
    old.outside(gap)
    guard = old.new_guard(items.id)
    guard.install()
    assert guard.missing(items.id, [9, 10]) == [10]
    assert total(guard, "skipped") == 1


def test_a_refused_key_leaves_version_1_as_it_was(old):
    old.outside("ALTER TABLE items ADD price numeric")
    before = old.objects()
    with pytest.raises(InstallError, match="numeric"):
        old.new_guard(Table("items", MetaData(), Column("price", Integer)).c.price).install()
    assert (old.objects(), versions(old)) == (before, [1, 1])


def test_a_migration_that_has_already_written_upgrades_too(old):
    with old.engine.begin() as connection:
        op = Operations(MigrationContext.configure(connection))
        op.execute("INSERT INTO items (id) VALUES (9)")
        op.create_guard("items", "name")
        op.execute("INSERT INTO items (id) VALUES (10)")
        op.drop_guard("items", "name", "tag")
    assert versions(old) == [3, 3]
    guard = old.new_guard(items.id)
    assert guard.wait_ready()
    assert guard.missing(items.id, [3, 9, 10, 11]) == [11]
    assert total(guard, "skipped") == 1


def test_a_released_worker_stays_right_throughout_and_then_stands_aside(pg, tmp_path):
    skipped = "guard.stats()['users.id'].skipped"
    with released_worker(pg.url, tmp_path) as released:
        assert released("guard.install()") is None
        assert released("finds(1, *range(-300, 0))") == [1]
        assert released(skipped) > 0
        worker, guard = pg.worker()
        assert guard.wait_ready()
        assert (versions(pg), worker.skips()) == ([1, 1], True)

        with writing(pg, "users") as committed, concurrent.futures.ThreadPoolExecutor() as threads:
            upgrade, rounds_after = threads.submit(pg.new_guard().install), 0
            while rounds_after < 5:
                rounds_after += upgrade.done()
                newest = committed[-1]
                assert released(f"finds({newest}, *range(-20, 0))") == [newest]
                assert worker.agrees(lambda s, n=newest: s.get(User, n))[0]
            upgrade.result()
        assert versions(pg) == [3, 3]
        assert worker.recovers()
        assert guard.missing(User.id, committed) == []

        before, objects = released(skipped), pg.objects()
        assert released("finds(1, *range(-50, 0))") == [1]
        assert released(skipped) == before
        eventually(lambda: "upgrade bloomguard" in released("guard.stats()['users.id'].detail"))
        assert "upgrade bloomguard" in released("guard.install()")  # as on its next start
        assert pg.objects() == objects
