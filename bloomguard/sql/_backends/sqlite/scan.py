"""Reads a SQLite table's keys without holding up its writers."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection

from bloomguard.sql._backends.base import CHUNK
from bloomguard.sql._backends.key_spec import KeySpec, quote
from bloomguard.sql._backends.sqlite.schema import RawConnection, key_sql
from bloomguard.sql._backends.synced_filter import Keys
from bloomguard.sql._sqlalchemy.connections import pooled

_INDEXED_COLUMNS = """
    SELECT lower(first.name) FROM pragma_index_list(?1) i, pragma_index_xinfo(i.name) first
    WHERE NOT i.partial AND first.seqno = 0 AND upper(first.coll) = 'BINARY'
    UNION
    SELECT lower(name) FROM pragma_table_info(?1) WHERE pk = 1 AND upper(type) = 'INTEGER'
"""
# Text travels as bytes, since it need not be valid UTF-8.
_BOUND = "(CASE WHEN ? THEN CAST(? AS TEXT) ELSE ? END)"


def scan(connection: Connection, spec: KeySpec) -> Iterator[Keys]:
    db = RawConnection(connection)
    indexed = {row[0] for row in db.rows(_INDEXED_COLUMNS, (spec.table,))}
    for column in spec.columns:
        if column.lower() in indexed:
            return _in_key_order(db, spec, quote(column))
    return _in_one_snapshot(connection, spec)


def _in_key_order(db: RawConnection, spec: KeySpec, column: str) -> Iterator[Keys]:
    """A statement for each range of keys. By rowid, a row could move behind the scan unlogged."""
    source = f"FROM main.{quote(spec.table)} t"
    above = f"{column} IS NOT NULL"
    start: tuple[Any, ...] = ()
    while True:
        ends = db.rows(
            f"SELECT typeof({column}) = 'text', CAST({column} AS BLOB), "
            f"CASE WHEN typeof({column}) != 'text' THEN {column} END "
            f"{source} WHERE {above} ORDER BY {column} LIMIT 1 OFFSET {CHUNK}",
            start,
        )
        end = tuple(ends[0]) if ends else ()
        within = f"{above} AND {column} < {_BOUND}" if end else above
        rows = db.rows(f"SELECT {key_sql(spec, 't')} {source} WHERE {within}", start + end)
        yield [row[0] for row in rows if row[0] is not None]
        if not end:
            return
        # The boundary may have any number of rows, so it gets a query of its own.
        sql = f"SELECT DISTINCT {key_sql(spec, 't')} {source} WHERE {column} = {_BOUND}"
        yield [row[0] for row in db.rows(sql, end) if row[0] is not None]
        above, start = f"{column} > {_BOUND}", end


def _in_one_snapshot(connection: Connection, spec: KeySpec) -> Iterator[Keys]:
    """Without an index, a scan locks the table no longer than one unguarded lookup does."""
    cursor = pooled(connection).cursor()
    try:
        cursor.execute(f"SELECT {key_sql(spec, 't')} FROM main.{quote(spec.table)} t")
        while rows := cursor.fetchmany(CHUNK):
            yield [row[0] for row in rows if row[0] is not None]
    finally:
        cursor.close()
