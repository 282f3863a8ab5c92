"""PostgreSQL without triggers, and so without our functions: it judges as judge() in sql/ does."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, text

from bloomguard.sql._backends.key_spec import KeySpec, name_in
from bloomguard.sql._backends.kinds import with_details
from bloomguard.sql._backends.postgresql import catalog
from bloomguard.sql._backends.postgresql.backend import PostgresBackend
from bloomguard.sql._backends.postgresql.log import key_sql
from bloomguard.sql._backends.postgresql.transactions import run_verbatim, stream, transaction
from bloomguard.sql._backends.scanning import Scanning
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter

_KINDS = {"int2": "int16", "int4": "int32", "int8": "int64", "text": "text", "varchar": "text"}
_KINDS |= {"bpchar": "padded", "citext": "citext", "bytea": "bytes", "uuid": "uuid"}

_TABLE = text("""
    SELECT oid, relkind IN ('r', 'p', 'm') AS has_rows, relrowsecurity,
        has_table_privilege(oid, 'SELECT') AS may_read, getdatabaseencoding() = 'UTF8' AS is_utf8,
        EXISTS (SELECT FROM pg_catalog.pg_class other WHERE relname = c.relname AND oid <> c.oid
                AND relnamespace <> 'information_schema'::regnamespace) AS has_namesake
    FROM pg_catalog.pg_class c WHERE oid = to_regclass(CAST(:name AS text))""")
_COLUMN = text("""
    WITH RECURSIVE types (id) AS (
        SELECT atttypid FROM pg_catalog.pg_attribute
        WHERE attrelid = CAST(:table AS oid) AND attname = :name
        UNION ALL
        SELECT typbasetype FROM pg_catalog.pg_type, types WHERE oid = id AND typtype = 'd')
    SELECT t.oid, typname, typtype = 'e' AS is_enum, typtype = 'b' AS is_base, collname,
        collisdeterministic, format_type(atttypid, atttypmod) AS declared
    FROM types JOIN pg_catalog.pg_type t ON t.oid = id AND typtype <> 'd', pg_catalog.pg_attribute
    LEFT JOIN pg_catalog.pg_collation l ON l.oid = attcollation
    WHERE attrelid = CAST(:table AS oid) AND attname = :name AND attnum > 0""")
_LABELS = text("SELECT enumlabel FROM pg_catalog.pg_enum WHERE enumtypid = CAST(:type AS oid)")
_FOLDS = text("SELECT pg_catalog.lower(chr(code)) FROM generate_series(32, 126) code")
_OWN_LOWER = text("""
    SELECT 1 FROM pg_catalog.pg_proc
    WHERE proname = 'lower' AND pronamespace <> 'pg_catalog'::regnamespace
        AND proargtypes[0] IN (SELECT oid FROM pg_catalog.pg_type WHERE typcategory = 'S')""")


class ScanningPostgres(Scanning, PostgresBackend):
    def inspect(self, connection: Connection, spec: KeySpec) -> tuple[tuple[str, ...], Any, bool]:
        with transaction(connection):
            table = connection.execute(_TABLE, {"name": catalog.table_sql(spec)}).first()
            if table is None:
                raise spec.refused("there is no such table")
            if not table.is_utf8:
                raise spec.refused("the database's encoding is not UTF8")
            if not table.has_rows:
                raise spec.refused(f"{spec.table} is a view, or not an ordinary table")
            if table.relrowsecurity:
                raise spec.refused("it has row-level security, so each role sees other rows")
            if not table.may_read:
                catalog.check_readable(connection, spec)
            kinds = tuple(_kind(connection, spec, table.oid, part) for part in spec.columns)
        return kinds, table.oid, table.has_namesake and not spec.schema

    def count_rows(self, connection: Connection, spec: KeySpec) -> int:
        with transaction(connection):
            sql = f"SELECT count(*) FROM {catalog.table_sql(spec)}"
            return int(run_verbatim(connection, sql).scalar_one())

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        sql = f"SELECT {key_sql(synced)} FROM {catalog.table_sql(synced.spec)}"
        with transaction(connection):
            connection.exec_driver_sql("SET LOCAL row_security = off")  # to fail, and hide nothing
            for keys in stream(connection, text(sql.replace(":", r"\:"))):
                yield [key for key in keys if key is not None]

    def _relation_of(self, synced: SyncedFilter) -> int:
        return int(synced.position)


def _kind(connection: Connection, spec: KeySpec, table: int, part: str) -> str:
    name, is_lowered = name_in(part), part != name_in(part)
    column = connection.execute(_COLUMN, {"table": table, "name": name}).first()
    if column is None:
        raise spec.refused(f"the table has no column {name}")
    kind = "enum" if column.is_enum else column.is_base and _KINDS.get(column.typname)
    if not kind:
        raise spec.refused(
            f"its type is {column.declared}: only integers, text of any kind, enums, bytea and "
            "uuid are exact"
        )
    if column.collisdeterministic is False:
        raise spec.refused(f"its collation {column.collname} is not deterministic")
    if is_lowered and kind != "text":
        raise spec.refused(f"lower() is for text and varchar, not {column.declared}")
    if is_lowered and connection.scalar(_OWN_LOWER):
        raise spec.refused("the database has a lower() of its own, which a query may mean")
    if is_lowered or kind == "citext":
        return with_details(kind, folds=connection.scalars(_FOLDS).all())
    if kind == "enum":
        return with_details(kind, labels=connection.scalars(_LABELS, {"type": column.oid}).all())
    is_usual = column.collname in (None, "default")
    return kind if is_usual else with_details(kind, collation=column.collname)
