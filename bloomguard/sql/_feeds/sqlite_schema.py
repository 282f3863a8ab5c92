"""Our tables and triggers in SQLite, and the columns that they can guard.

Databases store this text, and it is compared with theirs: changing it needs a new version.
"""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection

from bloomguard._errors import BloomguardError
from bloomguard.sql import _private
from bloomguard.sql._target import Target, quote

LOG_ROWS_KEPT = 100_000

CREATE_REGISTRY = """CREATE TABLE IF NOT EXISTS bloomguard_filters (
    tag TEXT PRIMARY KEY,
    version INTEGER NOT NULL,
    table_name TEXT NOT NULL,
    column_names TEXT NOT NULL,
    first_cookie INTEGER,
    last_cookie INTEGER,
    log_id INTEGER,
    log_nonce INTEGER,
    keys INTEGER,
    digest BLOB,
    snapshot BLOB
)"""
REGISTER = (
    "INSERT OR REPLACE INTO bloomguard_filters (tag, version, table_name, column_names) "
    "VALUES (:tag, 1, :table_name, :column_names)"
)
UNREGISTER = "DELETE FROM bloomguard_filters WHERE tag = :tag"

# The tables that an update reaches through foreign keys, before our trigger runs.
_CASCADES = """WITH RECURSIVE
    links (parent, child) AS (
        SELECT lower(k."table"), lower(t.name)
        FROM main.sqlite_master t, pragma_foreign_key_list(t.name) k
        WHERE t.type = 'table' AND k.on_update GLOB '[CS]*'),
    reached (name) AS (
        SELECT child FROM links WHERE parent = lower(?)
        UNION SELECT child FROM links, reached WHERE parent = name)
SELECT name FROM reached"""
_KEEPS_ROW = re.compile(r"\braise\b[\s(]*(/\*.*?\*/\s*)?(ignore|fail)\b", re.I | re.DOTALL)
_AFTER_WRITE = re.compile(r"\bafter\b(?!\s+delete\b)", re.I)


class Database:
    """The driver's connection, with transactions left to the caller."""

    def __init__(self, connection: Connection) -> None:
        pooled = _private.pooled(connection)
        self.driver: Any = pooled.driver_connection
        self._cursor = pooled.cursor()

    def rows(self, sql: str, parameters: Any = ()) -> Sequence[Any]:
        self._cursor.execute(sql, parameters)
        return self._cursor.fetchall()

    def value(self, sql: str, parameters: Any = ()) -> Any:
        rows = self.rows(sql, parameters)
        return rows[0][0] if rows else None

    def path(self) -> str:
        """Empty for a database in memory."""
        return str(self.rows("PRAGMA database_list")[0][2])

    def has_table(self, name: str) -> bool:
        return bool(self.rows("SELECT 1 FROM main.sqlite_master WHERE name = ?", (name,)))

    @contextlib.contextmanager
    def transaction(self, mode: str = "DEFERRED") -> Iterator[None]:
        if self.driver.in_transaction:
            raise BloomguardError(
                "the shared connection is in a transaction: end it, and do not use autocommit=False"
            )
        self.rows(f"BEGIN {mode}")
        try:
            yield
            self.rows("COMMIT")
        finally:
            if self.driver.in_transaction:
                self.rows("ROLLBACK")


def tag_of(target: Target) -> str:
    """Stands for the target in our names. SQLite ignores the case of ASCII letters."""
    names = "\0".join([target.table, *target.columns]).encode().lower()
    return hashlib.sha256(names).hexdigest()[:12]


def log_of(target: Target) -> str:
    return f"bloomguard_{tag_of(target)}_log"


def registry_row(target: Target) -> dict[str, str]:
    columns = json.dumps(target.columns)
    return {"tag": tag_of(target), "table_name": target.table, "column_names": columns}


def key_sql(target: Target, row: str) -> str:
    """The key of a row, as bytes. A float is logged as the integer that it might equal."""
    parts = (
        f"CASE typeof({column}) WHEN 'blob' THEN '\\x' || lower(hex({column})) "
        f"WHEN 'real' THEN CAST({column} AS INTEGER) ELSE {column} END"
        for column in (f"{row}.{quote(name)}" for name in target.columns)
    )
    return f"CAST({' || char(31) || '.join(parts)} AS BLOB)"


def mark_log(target: Target) -> str:
    """Append a row without a key, for a cursor to rest on."""
    return f"INSERT INTO {log_of(target)} (nonce) VALUES (random())"


def triggers(target: Target) -> dict[str, str]:
    prefix, log, table = f"bloomguard_{tag_of(target)}", log_of(target), quote(target.table)
    append = f"INSERT INTO {log} (nonce, key) VALUES (random(), {key_sql(target, 'new')})"
    changed = " OR ".join(f"new.{name} IS NOT old.{name}" for name in map(quote, target.columns))
    bodies = {
        f"{prefix}_insert": f"AFTER INSERT ON {table} BEGIN {append}; END",
        f"{prefix}_update": f"AFTER UPDATE ON {table} WHEN {changed} BEGIN {append}; END",
        f"{prefix}_trim": f"AFTER INSERT ON {log} WHEN new.id & 1023 = 0 "
        f"BEGIN DELETE FROM {log} WHERE id < new.id - {LOG_ROWS_KEPT}; END",
    }
    return {name: f"CREATE TRIGGER {name} {body}" for name, body in bodies.items()}


def create_statements(target: Target) -> list[str]:
    return [
        CREATE_REGISTRY,
        *drop_statements(target),
        f"CREATE TABLE {log_of(target)} (id INTEGER PRIMARY KEY, nonce INTEGER, key BLOB)",
        mark_log(target),
        *triggers(target).values(),
    ]


def drop_statements(target: Target) -> list[str]:
    drops = [f"DROP TRIGGER IF EXISTS {name}" for name in triggers(target)]
    return [*drops, f"DROP TABLE IF EXISTS {log_of(target)}"]


def drop_registry_if_empty(db: Database) -> None:
    if not db.rows("SELECT 1 FROM bloomguard_filters"):
        db.rows("DROP TABLE bloomguard_filters")


def trigger_problem(db: Database, target: Target) -> str | None:
    """Why a write might not be logged, if installing again mends it."""
    expected = triggers(target)
    for name, table, sql in _triggers_oldest_first(db):
        if name in expected:
            if sql.lower() != expected.pop(name).lower():
                return "its triggers were changed"
        elif len(expected) < 3 and _runs_after_writes(target, name, table, sql):
            # The newest trigger runs first, and failing under INSERT OR FAIL keeps the row.
            return f"trigger {name} is newer than its own, so it could keep them from running"
    return "its triggers were dropped" if expected else None


def judge(db: Database, target: Target) -> tuple[str, ...]:
    """The kind of each column, by the catalog. Raises InstallError if one cannot be guarded."""
    if target.schema not in (None, "main"):
        raise target.refused("it is in an attached database: guard that with its own engine")
    if db.value("PRAGMA encoding") != "UTF-8":
        raise target.refused("the database's encoding is not UTF-8")
    found = db.rows(
        "SELECT type, rootpage FROM main.sqlite_master "
        "WHERE name = ? COLLATE NOCASE AND type IN ('table', 'view')",
        (target.table,),
    )
    if not found:
        raise target.refused(f"there is no table {target.table}")
    if not found[0][1]:
        what = "a view" if found[0][0] == "view" else "a virtual table"
        raise target.refused(f"{target.table} is {what}, and triggers do not see its rows")
    if is_shadowed(db, target):
        raise target.refused("a temporary table has the same name")
    cascades_to = {row[0] for row in db.rows(_CASCADES, (target.table,))}
    for name, table, sql in _triggers_oldest_first(db):
        in_the_way = _runs_after_writes(target, name, table, sql) or table.lower() in cascades_to
        if in_the_way and _KEEPS_ROW.search(sql):
            raise target.refused(
                f"trigger {name} uses RAISE(IGNORE) or RAISE(FAIL), which keeps a row without "
                "logging it. Use RAISE(ABORT)"
            )
    return tuple(_judge_column(db, target, column) for column in target.columns)


def is_shadowed(db: Database, target: Target) -> bool:
    sql = "SELECT 1 FROM sqlite_temp_master WHERE name = ? COLLATE NOCASE"
    return bool(db.rows(sql, (target.table,)))


def _judge_column(db: Database, target: Target, column: str) -> str:
    declared = db.value(
        "SELECT upper(type) FROM pragma_table_xinfo(?) WHERE name = ? COLLATE NOCASE",
        (target.table, column),
    )
    if declared is None:
        raise target.refused(f"{target.table} has no column {column}")
    # No pragma gives a column's collation, but the program that compares it names it.
    try:
        sql = f"EXPLAIN SELECT +{quote(column)} = 'x' FROM {quote(target.table)} NOT INDEXED"
        comparisons = [row[5] for row in db.rows(sql) if row[1] == "Eq"]
    except Exception as error:
        if "collation" not in str(error):
            raise
        raise target.refused(str(error)) from None
    collation = str((comparisons or ["unknown"])[-1]).removesuffix("-8")
    if collation != "BINARY" and not (declared == "INTEGER" and collation in ("None", "unknown")):
        raise target.refused(f"its collation is {collation}, under which different keys are equal")
    # The first match wins, as in SQLite's own rules for affinity.
    for pattern, kind in [
        ("INT", "int64"),
        ("CHAR|CLOB|TEXT", "text"),
        ("BLOB|^(VAR)?BINARY", "bytes"),
        ("^UUID$|^ANY$", "word"),
        ("^$", "any"),
    ]:
        if re.search(pattern, declared):
            return kind
    raise target.refused(f"its type is {declared}: only integers, text, bytes and UUIDs are exact")


def _triggers_oldest_first(db: Database) -> Sequence[Any]:
    sql = "SELECT name, tbl_name, sql FROM main.sqlite_master WHERE type = 'trigger' ORDER BY rowid"
    return db.rows(sql)


def _runs_after_writes(target: Target, name: str, table: str, sql: str) -> bool:
    on_target = table.lower() == target.table.lower()
    return on_target and not name.startswith("bloomguard_") and bool(_AFTER_WRITE.search(sql))
