"""The application's listeners choose each request's table, among several of the same name."""

import pytest
from sqlalchemy import NullPool, event

from tests.support.models import User
from tests.support.site import total

pytestmark = pytest.mark.slow

SCANS = {"triggers": False, "max_staleness": 3600}
MODES = {"psycopg": ("psycopg", {}), "scans": ("psycopg", SCANS), "mysql": ("pymysql", SCANS)}


@pytest.mark.parametrize(
    "how", ["checkout", "connect", "do_connect", "begin", "engine_connect", "map"]
)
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
        "map": ("engine_connect", by_a_map),
    }.get(how, (how, on_driver))
    event.listen(site.engine, name, listener)
    guard = site.guard(User.id, **options)
    assert guard.missing(User.id, [1, 77]) == [77]
    assert total(guard, "skipped") == 1
    chosen = other
    assert site.agrees(lambda session: session.get(User, 77).id)[0] == 77
    assert guard.missing(User.id, [1, 77]) == [1]


def test_pooled_connections_that_are_set_up_once_need_no_check_on_mysql(open_site):
    site, _ = open_site("pymysql"), open_site("pymysql")
    event.listen(site.engine, "connect", lambda driver, _: driver.cursor().execute("SET @a = 1"))
    site.guard(User.id, **SCANS)
    assert site.run(lambda session: session.get(User, 77)) == (None, [])
