"""Reads a SQLite table's keys without holding up its writers."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection

from bloomguard.sql import _private
from bloomguard.sql._feeds.base import CHUNK, Keys
from bloomguard.sql._feeds.sqlite_schema import Database, key_sql
from bloomguard.sql._target import Target, quote

_INDEXED_COLUMNS = """
    SELECT lower(first.name) FROM pragma_index_list(?1) i, pragma_index_xinfo(i.name) first
    WHERE NOT i.partial AND first.seqno = 0 AND upper(first.coll) = 'BINARY'
    UNION
    SELECT lower(name) FROM pragma_table_info(?1) WHERE pk = 1 AND upper(type) = 'INTEGER'
"""
# Text travels as bytes, since it need not be valid UTF-8.
_BOUND = "(CASE WHEN ? THEN CAST(? AS TEXT) ELSE ? END)"


def scan(connection: Connection, target: Target) -> Iterator[Keys]:
    db = Database(connection)
    indexed = {row[0] for row in db.rows(_INDEXED_COLUMNS, (target.table,))}
    for column in target.columns:
        if column.lower() in indexed:
            return _in_key_order(db, target, quote(column))
    return _in_one_snapshot(connection, target)


def _in_key_order(db: Database, target: Target, column: str) -> Iterator[Keys]:
    """A statement for each range of keys. By rowid, a row could move behind the scan unlogged."""
    source = f"FROM main.{quote(target.table)} t"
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
        rows = db.rows(f"SELECT {key_sql(target, 't')} {source} WHERE {within}", start + end)
        yield [row[0] for row in rows if row[0] is not None]
        if not end:
            return
        # The boundary may have any number of rows, so it gets a query of its own.
        sql = f"SELECT DISTINCT {key_sql(target, 't')} {source} WHERE {column} = {_BOUND}"
        yield [row[0] for row in db.rows(sql, end) if row[0] is not None]
        above, start = f"{column} > {_BOUND}", end


def _in_one_snapshot(connection: Connection, target: Target) -> Iterator[Keys]:
    """Without an index, a scan locks the table no longer than one unguarded lookup does."""
    cursor = _private.pooled(connection).cursor()
    try:
        cursor.execute(f"SELECT {key_sql(target, 't')} FROM main.{quote(target.table)} t")
        while rows := cursor.fetchmany(CHUNK):
            yield [row[0] for row in rows if row[0] is not None]
    finally:
        cursor.close()
