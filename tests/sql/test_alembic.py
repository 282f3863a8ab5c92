"""The operations, and the example application's migrations."""

import io
import sqlite3
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import String

from bloomguard import InstallError
from bloomguard.alembic import CreateGuardOp
from bloomguard.sql._keys.spec import KeySpec
from examples.user_service.models import User as ServiceUser
from tests.support.models import Base, Follow, Token, User
from tests.support.site import Site, total

INI = Path(__file__).parents[2] / "alembic.ini"
ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "psycopg": "postgresql+asyncpg"}


@pytest.fixture(params=ASYNC_DRIVERS)
def empty(request, database_url, closing, monkeypatch):
    site = closing(Site(database_url(request.param)))
    url = site.url.set(drivername=ASYNC_DRIVERS[request.param])
    monkeypatch.setenv("DATABASE_URL", url.render_as_string())
    return site


def run_script(site, script):
    with site.connect() as connection:
        is_sqlite = isinstance(connection, sqlite3.Connection)
        (connection.executescript if is_sqlite else connection.execute)(script)


def migrate(site, direction, start, end, offline):
    script = io.StringIO()
    config = Config(INI, output_buffer=script)
    getattr(command, direction)(config, f"{start}:{end}" if offline else end, sql=offline)
    if offline:
        run_script(site, script.getvalue())


@pytest.mark.parametrize("offline", [False, True])
def test_the_migrations_go_up_and_down(empty, offline):
    guard = empty.new_guard(ServiceUser.id, ServiceUser.email)
    steps = [
        ("upgrade", "base", "0001"),
        ("upgrade", "0001", "0002"),
        ("downgrade", "0002", "0001"),
    ]
    for n, step in enumerate(steps, 1):
        migrate(empty, *step, offline)
        assert guard.wait_ready(60)
        empty.add_users(n, n)
        assert guard.missing(ServiceUser.id, range(1, n + 2)) == [n + 1]
    assert total(guard, "skipped") == 3
    migrate(empty, "downgrade", "0001", "base", offline)
    left = [name for (name,) in empty.objects() if name.startswith(("bloomguard", "users"))]
    assert left == (["bloomguard_filters"] if offline and not empty.is_postgres else [])


def test_autogenerate_finds_the_example_up_to_date(empty):
    command.upgrade(Config(INI), "head")
    command.check(Config(INI))
    empty.outside("CREATE TABLE bloomguard_notes (x int)")
    with pytest.raises(Exception, match="bloomguard_notes"):
        command.check(Config(INI))


def test_autogenerate_across_schemas_leaves_ours_alone(site):
    site.guard()
    with site.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"include_schemas": True})
        assert compare_metadata(context, Base.metadata) == []


def operate(site, action, offline=False):
    if offline:
        script = io.StringIO()
        options = {"as_sql": True, "output_buffer": script, "literal_binds": True}
        dialect = {"dialect_name": site.engine.name, "dialect_opts": {"paramstyle": "named"}}
        action(Operations(MigrationContext.configure(opts=options, **dialect)))
        return run_script(site, script.getvalue())
    with site.engine.begin() as connection:
        return action(Operations(MigrationContext.configure(connection)))


@pytest.mark.parametrize("offline", [False, True])
def test_composite_keys_and_awkward_names(site, offline):
    def create(op):
        op.create_guard("follows", "a", "b")
        op.create_guard(Token.__tablename__, Token.digest.name, quiet_window=0)

    operate(site, create, offline)
    guard = site.new_guard((Follow.a, Follow.b), Token.digest)
    assert guard.wait_ready()
    assert guard.missing((Follow.a, Follow.b), [(1, "x"), (1, "y")]) == [(1, "y")]
    assert guard.missing(Token.digest, [b"?"]) == [b"?"]
    assert total(guard, "skipped") == 2


def test_an_operation_reverses(site):
    before = site.objects()
    create = CreateGuardOp(KeySpec(None, "users", ("id",)))
    operate(site, lambda op: op.invoke(create.reverse().reverse()))
    assert site.objects() != before
    operate(site, lambda op: op.invoke(create.reverse()))
    assert site.objects() == before


def test_a_wrong_column_is_refused(site):
    with pytest.raises(InstallError, match="no column mail"):
        operate(site, lambda op: op.create_guard("users", "mail"))


def test_batch_mode_without_creating_the_guard_again_costs_only_speed(lite):
    guard = lite.guard()

    def widen(op):
        with op.batch_alter_table("users") as users:
            users.alter_column("email", type_=String(200))

    operate(lite, widen)
    lite.add_users(50, 50)
    assert lite.finds(50)
    assert not lite.skips()
    operate(lite, lambda op: [op.create_guard("users", key.name) for key in (User.id, User.email)])
    assert guard.wait_ready(60)
    assert lite.finds(50)
    assert lite.skips()
