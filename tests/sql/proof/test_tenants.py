"""The application's listeners choose each request's table, among several of the same name."""

import pytest
from sqlalchemy import NullPool, event, select

from tests.support.drivers import DRIVERS, on_drivers
from tests.support.models import User
from tests.support.site import Site, total

pytestmark = pytest.mark.slow

SCANS = {"triggers": False, "max_staleness": 3600}
MODES = {"psycopg": ("psycopg", {}), "scans": ("psycopg", SCANS), "mysql": ("pymysql", SCANS)}
EVENTS = ["checkout", "connect", "do_connect", "begin", "engine_connect"]
EVENTS += ["before_execute", "before_cursor_execute"]


@pytest.mark.parametrize("how", [*EVENTS, "map at engine_connect", "map at begin"])
@pytest.mark.parametrize("mode", MODES)
def test_lookups_and_missing_follow_the_tenant(open_site, mode, how):
    kind, options = MODES[mode]
    site = open_site(kind, **({"poolclass": NullPool} if how in ("connect", "do_connect") else {}))
    if site.is_mysql:
        home, other = site.url.database, open_site(kind).url.database
    else:
        home, other = "public", "tenant"
        site.outside("CREATE SCHEMA tenant", "CREATE TABLE tenant.users (LIKE users)")
    site.outside(f"DELETE FROM {other}.users", f"INSERT INTO {other}.users (id) VALUES (77)")
    chosen = home

    def on_driver(driver, *_):
        driver.cursor().execute(f"USE {chosen}" if site.is_mysql else f"SET search_path = {chosen}")

    def in_arguments(dialect, record, arguments, keywords):
        keywords["database" if site.is_mysql else "options"] = (
            chosen if site.is_mysql else f"-c search_path={chosen}"
        )

    def by_a_map(connection):
        if chosen != home:
            connection.execution_options(schema_translate_map={None: chosen})

    name, listener = {
        "do_connect": (how, in_arguments),
        "begin": (how, lambda connection: on_driver(connection.connection)),
        "engine_connect": (how, lambda connection: on_driver(connection.connection)),
        "before_cursor_execute": (how, lambda _, cursor, *more: on_driver(cursor.connection)),
        "before_execute": (how, lambda connection, *more: on_driver(connection.connection)),
        "map at engine_connect": ("engine_connect", by_a_map),
        "map at begin": ("begin", by_a_map),
    }.get(how, (how, on_driver))
    event.listen(site.engine, name, listener)
    guard = site.guard(User.id, **options)
    assert guard.missing(User.id, [1, 77]) == [77]
    assert total(guard, "skipped") == 1
    chosen = other
    assert site.agrees(lambda session: session.get(User, 77).id)[0] == 77
    assert guard.missing(User.id, [1, 77]) == [1]


@pytest.mark.parametrize("options", [{}, SCANS], ids=["triggers", "scans"])
@pytest.mark.parametrize("first", [0, 1], ids=["lookup first", "missing first"])
@on_drivers(*DRIVERS)
def test_each_tenant_may_have_a_database_of_its_own(
    site, open_site, closing, tmp_path, options, first
):
    site.fill()
    other_file = f"sqlite:///{tmp_path / 'other.db'}"
    other = open_site("psycopg") if site.is_postgres else closing(Site(other_file)).fill()
    other.outside("INSERT INTO users (id, email) VALUES (77, 'other')")
    chosen = site

    def choose(dialect, record, arguments, keywords):
        arguments[:], others = dialect.create_connect_args(chosen.url)
        keywords.update(others)

    engine = site.new_engine(poolclass=NullPool)
    event.listen(engine, "do_connect", choose)
    site.Session.configure(bind=engine)
    guard = site.guard(User.id, engine=engine, **options)
    assert guard.missing(User.id, [1, 77]) == [77]
    assert total(guard, "skipped") == 1
    chosen = other
    asks = [
        lambda: site.run(lambda session: session.get(User, 77).id)[0] == 77,
        lambda: guard.missing(User.id, [77, 99]) == [99],
    ]
    assert asks[first]()
    assert asks[1 - first]()


@pytest.mark.parametrize("on_statement", [True, False])
def test_a_statements_options_may_name_its_tenant(pg, on_statement):
    @event.listens_for(pg.engine, "before_cursor_execute")
    def choose(connection, cursor, statement, parameters, context, many):
        cursor.execute(f"SET search_path = {context.execution_options.get('tenant', 'public')}")

    def find(session):
        query, options = select(User.id).filter_by(id=77), {"tenant": "tenant"}
        if on_statement:
            return session.scalar(query.execution_options(**options))
        return session.scalar(query, execution_options=options)

    pg.outside("CREATE SCHEMA tenant", "CREATE TABLE tenant.users AS SELECT 77 AS id")
    pg.guard(User.id)
    assert pg.agrees(find)[0] == 77
    assert pg.skips()


def test_a_detached_connection_is_not_taken_for_another_database(pg):
    pg.outside("CREATE SCHEMA tenant", "CREATE TABLE tenant.users (id int)")
    pg.guard(User.id)
    with pg.engine.connect() as connection, pg.Session(bind=connection) as session:
        connection.detach()
        assert session.get(User, 77) is None
    assert pg.skips()


def test_missing_runs_no_listener_where_there_is_no_table_to_choose(open_site):
    site = open_site("psycopg", connect_args={"options": "-c statement_timeout=5000"})
    guard = site.guard(User.id)
    guard.enabled = False

    @event.listens_for(site.engine, "begin")
    def lock(connection):
        connection.exec_driver_sql("SELECT pg_advisory_xact_lock(42)")

    with site.engine.begin():
        assert guard.missing(User.id, [1, 77]) == [77]


def test_missing_follows_the_tenant_without_a_filter(open_site):
    site = open_site("psycopg")
    guard = site.guard(User.id)
    guard.enabled = False
    site.outside("CREATE SCHEMA tenant", "CREATE TABLE tenant.users AS SELECT 77 AS id")
    event.listen(site.engine, "begin", lambda c: c.exec_driver_sql("SET search_path = tenant"))
    assert guard.missing(User.id, [1, 77]) == [1]


def test_pooled_connections_that_are_set_up_once_need_no_check_on_mysql(open_site):
    site, _ = open_site("pymysql"), open_site("pymysql")
    event.listen(site.engine, "connect", lambda driver, _: driver.cursor().execute("SET @a = 1"))
    site.guard(User.id, **SCANS)
    assert site.run(lambda session: session.get(User, 77)) == (None, [])
