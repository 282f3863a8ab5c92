"""Installs, upgrades and uninstalls end soon beside busy writers and workers of every release."""

import concurrent.futures
import contextlib
import itertools
import threading
from pathlib import Path

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import Column, Enum, Integer, MetaData, Table

import bloomguard.alembic  # noqa: F401
from bloomguard import InstallError
from bloomguard.sql._backends.postgresql import install
from tests.support.models import Follow, User
from tests.support.released import released_worker
from tests.support.site import Site, total
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[3] / "fixtures"
OLD_INSTALL = {
    1: "SELECT bloomguard.install('users', '{id}', 0, false)",
    2: "SELECT bloomguard.install('users', '{id}', 0, 0, false)",
}
SKIPPED = "guard.stats()['users.id'].skipped"


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(install, "_PATIENCE", 20)


@contextlib.contextmanager
def busy_writer(pg):
    """It fails if anything holds it up for long."""
    committed, stop = [], threading.Event()

    def write():
        with pg.connect() as connection:
            connection.execute("SET lock_timeout = '5s'")
            for n in itertools.count(100):
                connection.execute("INSERT INTO users VALUES (%s, %s)", [n, f"u{n}@example.com"])
                committed.append(n)
                if stop.wait(0.005):
                    return

    with concurrent.futures.ThreadPoolExecutor() as threads:
        writer = threads.submit(write)
        try:
            yield committed
        finally:
            stop.set()
        writer.result()


def goes_on_rightly(released):
    rounds = released("seen['rounds']")
    eventually(lambda: released("seen['rounds']") > rounds + 5)
    return released("[seen['wrong'], seen['errors']]") == [0, []]


def migrate(pg, operation, *key):
    with pg.engine.begin() as connection:
        getattr(Operations(MigrationContext.configure(connection)), operation)(*key)


def schema_versions(pg):
    return pg.outside("SELECT DISTINCT schema_version FROM bloomguard.filters")


@pytest.mark.parametrize(
    ("version", "by"), [pytest.param(1, "install", marks=pytest.mark.slow), (2, "alembic")]
)
def test_an_upgrade_and_then_an_uninstall(pg, tmp_path, version, by):
    before = pg.objects()
    with released_worker(pg.url, tmp_path, version) as released, busy_writer(pg) as committed:
        assert released("guard.install()") is None
        pg.outside("DELETE FROM users WHERE id = 5")  # which a scan would drop from the filter
        released("keep_busy(0.02)")
        assert goes_on_rightly(released)
        if by == "install":
            pg.new_guard().install()
        else:
            migrate(pg, "create_guard", "users", "id")
        assert schema_versions(pg) == [(3,)]
        assert goes_on_rightly(released)

        _, guard = pg.worker()
        assert guard.wait_ready()
        assert guard.missing(User.id, [5, *committed]) == [5]
        assert total(guard, "false_positives") == 1
        if version == 2:  # whose workers go on skipping, and may start again
            assert released("[guard.install(), guard.compact() and None]") == [None, None]
            skipped = released(SKIPPED)
            eventually(lambda: released(SKIPPED) > skipped + 10)

        guard.uninstall()
        assert goes_on_rightly(released)
    assert pg.objects() == before


@pytest.mark.parametrize("version", [1, 2])
def test_an_uninstall_of_an_old_version(pg, tmp_path, version):
    before = pg.objects()
    with released_worker(pg.url, tmp_path, version) as released, busy_writer(pg):
        assert released("guard.install()") is None
        released("keep_busy(0.02)")
        assert goes_on_rightly(released)
        migrate(pg, "drop_guard", "users", "email")
        pg.new_guard(User.id).uninstall()
        assert goes_on_rightly(released)
    assert pg.objects() == before


@pytest.mark.parametrize("version", [1, 2])
def test_tables_that_are_never_free_together_are_upgraded_one_by_one(
    database_url, closing, version
):
    site = closing(Site(database_url("psycopg")))
    site.outside((FIXTURES / f"v{version}-postgresql.sql").read_text())
    site.fill().outside(OLD_INSTALL[version])
    items = Table("items", MetaData(), Column("id", Integer)).c
    with site.new_guard(items.id, User.id) as guard:
        guard.rebuild()
    site.outside(  # a scan would drop the deleted keys from the filters
        "DELETE FROM items WHERE id = 1; DELETE FROM users WHERE id = 5",
        "INSERT INTO items (id) VALUES (50); INSERT INTO users (id) VALUES (50)",
    )
    for key, busy in [(items.id, "users"), (User.id, "items")]:
        with site.connect() as application:
            application.execute(f"BEGIN; INSERT INTO {busy} (id) VALUES (51)")
            site.new_guard(key).install()
            application.execute("COMMIT")
    assert site.outside("SELECT DISTINCT schema_version FROM bloomguard_2.filters") == [(3,)]
    assert site.outside("SELECT to_regnamespace('bloomguard')") == [(None,)]
    guard = site.new_guard(items.id, User.id)
    assert guard.wait_ready()
    assert guard.missing(items.id, [1, 2, 50, 51, 52]) == [1, 52]
    assert guard.missing(User.id, [4, 5, 50, 51, 52]) == [5, 52]
    assert (total(guard, "false_positives"), total(guard, "skipped")) == (2, 2)


@pytest.mark.parametrize("version", [None, 1, 2])
def test_workers_that_start_together_all_install(database_url, closing, version):
    site = closing(Site(database_url("psycopg")))
    if version:
        site.outside((FIXTURES / f"v{version}-postgresql.sql").read_text())
    site.fill()
    guards = [site.new_guard(User.id, engine=site.new_engine()) for _ in range(4)]
    with concurrent.futures.ThreadPoolExecutor() as threads:
        list(threads.map(lambda guard: guard.install(), guards))
    assert schema_versions(site) == [(3,)]
    assert guards[0].missing(User.id, [1, 50]) == [50]


def test_an_upgrade_keeps_partitions_and_options_but_no_filter_of_enums(database_url, closing):
    site = closing(Site(database_url("psycopg")))
    site.outside((FIXTURES / "v2-postgresql.sql").read_text())
    site.fill().partition_users(2)
    site.outside(
        "CREATE TYPE mood AS ENUM ('good', 'bad'); ALTER TABLE users ADD mood mood",
        "INSERT INTO users (id, mood) VALUES (1, 'good'), (150, 'bad')",
        "SELECT bloomguard.install('users', '{id}', 5000, 0, true)",
        "SELECT bloomguard.install('users', '{mood}', 0, 0, false)",
    )
    mood = Table("users", MetaData(), Column("mood", Enum("good", "bad", name="mood"))).c.mood
    with site.new_guard(User.id, mood) as guard:
        guard.rebuild()
    site.outside("DELETE FROM users WHERE id = 150", "INSERT INTO users (id) VALUES (151)")
    guard = site.new_guard(User.id, mood)
    guard.install()
    options = "SELECT quiet_window, published FROM bloomguard.filters WHERE table_name = 'users'"
    assert sorted(site.outside(options)) == [(0, False), (5000, True)]
    assert guard.missing(User.id, [1, 150, 151]) == [150]
    assert guard.missing(mood, ["good", "bad"]) == ["bad"]
    stats = guard.stats()
    assert (stats["users.id"].false_positives, stats["users.mood"].skipped) == (1, 1)


def test_a_migration_gives_way_to_the_application_and_keeps_its_own_settings(pg):
    settings = "SELECT current_setting('lock_timeout'), current_setting('search_path')"

    def create_guard():
        with pg.engine.begin() as connection:
            before = connection.exec_driver_sql(settings).all()
            Operations(MigrationContext.configure(connection)).create_guard("users", "id")
            assert connection.exec_driver_sql(settings).all() == before

    with concurrent.futures.ThreadPoolExecutor() as threads, pg.connect() as slow:
        slow.execute("BEGIN; INSERT INTO users (id) VALUES (50)")
        migration = threads.submit(create_guard)
        eventually(lambda: pg.outside("SELECT FROM pg_locks WHERE NOT granted"))
        pg.outside("SET lock_timeout = '5s'", "INSERT INTO users (id) VALUES (51)")
        slow.execute("COMMIT")
    migration.result()
    assert schema_versions(pg) == [(3,)]


def test_a_table_that_stays_locked_is_named(pg, monkeypatch):
    monkeypatch.setattr(install, "_PATIENCE", 0.1)
    with pg.connect() as slow:
        slow.execute("BEGIN; INSERT INTO users (id) VALUES (50)")
        with pytest.raises(InstallError, match="users stayed locked"):
            pg.new_guard().install()


def test_a_role_without_rights_keeps_neither_writers_nor_the_owner_waiting(pg, new_role, caplog):
    before, guard = pg.objects(), pg.guard(User.email)
    tag, stranger = pg.tag("email"), new_role()
    pg.add_users(50, 50)
    relations = pg.outside(
        "SELECT oid::regclass::text FROM pg_class WHERE relnamespace::regnamespace::text "
        "~ '^bloomguard' AND relkind IN ('r', 'v', 'S')"
    )
    with stranger.connect() as holder:
        holder.execute("BEGIN")
        for n, (name,) in enumerate(relations):  # PREPARE locks before it checks rights
            with contextlib.suppress(holder.DatabaseError), holder.transaction():
                holder.execute(f"PREPARE p{n} AS SELECT FROM {name}")
        holder.execute("SELECT * FROM bloomguard.filters")
        holder.execute(f"SELECT bloomguard.state_when_planned('{tag}', 'pg_class')")
        with pytest.raises(holder.DatabaseError, match="for schema"), holder.transaction():
            holder.execute(f"CREATE RULE r AS ON INSERT TO {pg.ours('log', 'email')} DO NOTHING")

        pg.new_guard(Follow.a).install()
        pg.new_guard(User.email, quiet_window=0.01).install()
        guard.uninstall()
        assert not pg.outside(
            "SELECT FROM pg_trigger WHERE tgrelid = 'users'::regclass AND NOT tgisinternal"
        )
        assert "uninstall it again later" in caplog.text
        assert not pg.outside(f"SELECT FROM bloomguard_01.log_{tag}")
        guard.install()
        pg.add_users(51, 51)
        assert guard.missing(User.email, ["u50@example.com", "u51@example.com", "x"]) == ["x"]
        assert total(guard, "skipped") == 1
    pg.new_guard(User.email, Follow.a).uninstall()
    assert pg.objects() == before
