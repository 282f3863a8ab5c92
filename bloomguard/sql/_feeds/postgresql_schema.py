"""The statements that install and uninstall on PostgreSQL. The work is in postgresql_sql/."""

from importlib import resources

from sqlalchemy import Text, TextClause, bindparam, text

from bloomguard.sql._target import Target, quote

LOCK_CLASS = 1651273581
HAS_SCHEMA = """EXISTS (
    SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'bloomguard' AND c.relname = 'filters')"""

_ONE_AT_A_TIME = f"PERFORM pg_advisory_xact_lock({LOCK_CLASS}, -1);"


def create_schema() -> str:
    """One statement, which does nothing if the schema is there."""
    files = sorted((resources.files(__package__) / "postgresql_sql").iterdir(), key=str)
    script = "\n".join(file.read_text("utf-8") for file in files if file.name.endswith(".sql"))
    return (
        f"DO $bloomguard$ BEGIN {_ONE_AT_A_TIME} IF NOT {HAS_SCHEMA} THEN\n"
        f"{script}END IF; END $bloomguard$"
    )


def table_sql(target: Target) -> str:
    return ".".join(map(quote, filter(None, [target.schema, target.table])))


def about(target: Target, sql: str, **values: object) -> TextClause:
    """A statement in which {table} and {columns} stand for the target, as bound values."""
    names = {f"column_{n}": column for n, column in enumerate(target.columns)}
    columns = f"CAST(ARRAY[{', '.join(':' + name for name in names)}] AS text[])"
    if "{table}" in sql:
        values["relation"] = table_sql(target)
    if "{columns}" in sql:
        values.update(names)
    statement = text(sql.format(table="to_regclass(CAST(:relation AS text))", columns=columns))
    return statement.bindparams(
        *(bindparam(n, v, type_=Text() if v is None else None) for n, v in values.items())
    )


def install(target: Target, window: float, allow_publication: bool) -> TextClause:
    sql = "SELECT bloomguard.install({table}, {columns}, :window, :allow)"
    return about(target, sql, window=round(window * 1e6), allow=allow_publication)


def uninstall(target: Target) -> TextClause:
    sql = "SELECT bloomguard.uninstall(:schema_name, :table_name, {columns})"
    return about(target, sql, schema_name=target.schema, table_name=target.table)
