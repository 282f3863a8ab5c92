"""The statements that install and uninstall on PostgreSQL. The work is in sql/."""

import contextlib
from collections.abc import Iterator
from importlib import resources

from sqlalchemy import Text, TextClause, bindparam, text
from sqlalchemy.exc import DBAPIError

from bloomguard.sql._backends.key_spec import KeySpec, quote

LOCK_CLASS = 1651273581
HAS_SCHEMA = """EXISTS (
    SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'bloomguard' AND c.relname = 'filters')"""

_REFUSED = "BG001"
_ONE_AT_A_TIME = f"PERFORM pg_advisory_xact_lock({LOCK_CLASS}, -1);"


def create_schema() -> str:
    """One statement, which does nothing if the schema is there."""
    files = sorted((resources.files(__package__) / "sql").iterdir(), key=str)
    script = "\n".join(file.read_text("utf-8") for file in files if file.name.endswith(".sql"))
    return (
        f"DO $bloomguard$ BEGIN {_ONE_AT_A_TIME} IF NOT {HAS_SCHEMA} THEN\n"
        f"{script}END IF; END $bloomguard$"
    )


def table_sql(spec: KeySpec) -> str:
    return ".".join(map(quote, filter(None, [spec.schema, spec.table])))


def about(spec: KeySpec, sql: str, **values: object) -> TextClause:
    """A statement in which {table} and {columns} stand for the key, as bound values."""
    names = {f"column_{n}": column for n, column in enumerate(spec.columns)}
    columns = f"CAST(ARRAY[{', '.join(':' + name for name in names)}] AS text[])"
    if "{table}" in sql:
        values["relation"] = table_sql(spec)
    if "{columns}" in sql:
        values.update(names)
    statement = text(sql.format(table="to_regclass(CAST(:relation AS text))", columns=columns))
    types = {n: None if isinstance(value, int) else Text() for n, value in values.items()}
    return statement.bindparams(*(bindparam(n, value, types[n]) for n, value in values.items()))


def install(spec: KeySpec, window: float, allow_publication: bool) -> TextClause:
    sql = "SELECT bloomguard.install({table}, {columns}, :window, :allow)"
    return about(spec, sql, window=round(window * 1e6), allow=allow_publication)


def uninstall(spec: KeySpec) -> TextClause:
    sql = "SELECT bloomguard.uninstall(:schema_name, :table_name, {columns})"
    return about(spec, sql, schema_name=spec.schema, table_name=spec.table)


@contextlib.contextmanager
def refusals(spec: KeySpec) -> Iterator[None]:
    """Turns the server's refusal of a column into an InstallError."""
    try:
        yield
    except DBAPIError as error:
        if sqlstate(error) != _REFUSED:
            raise
        raise spec.refused(message(error)) from None


def sqlstate(error: BaseException) -> str | None:
    error = getattr(error, "orig", None) or error
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)


def message(error: DBAPIError) -> str:
    return str(error.orig).splitlines()[0].split(">: ")[-1]  # asyncpg's starts with its class
