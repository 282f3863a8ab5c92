"""MySQL's backend."""

import contextlib
from collections.abc import Iterator
from typing import Any, NoReturn

from sqlalchemy import URL, Connection, Dialect, Engine, text, types

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import CHUNK, BackendOptions
from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.kinds import name_and_details, with_details
from bloomguard.sql._backends.mysql.collations import ascii_weights, without_padding
from bloomguard.sql._backends.polling import Polls
from bloomguard.sql._backends.scanning import Scanning
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._engine.watch import was_set_up

NEEDS_OTHER_OPTIONS = (
    "MySQL and MariaDB are guarded without triggers, which would cost more than they save there. "
    "Write Guard(engine, Model.column, triggers=False, max_staleness=SECONDS) in the application"
)

_INTEGERS = ("tinyint", "smallint", "mediumint", "int", "bigint")
_OF_TABLE = "table_schema = coalesce(:schema, DATABASE()) AND table_name = :table"
_ENGINE = text(f"SELECT engine, table_name FROM information_schema.tables WHERE {_OF_TABLE}")
_COLUMN = text(
    "SELECT data_type, collation_name, table_name FROM information_schema.columns "
    f"WHERE {_OF_TABLE} AND column_name = :column"
)


class _MySQLBinding(Binding):
    def rowcount(self, rows: int) -> int:
        return rows

    def can_guard(self, declared: types.TypeEngine[Any]) -> bool:
        stored = self._undecorated(declared)[1]
        is_binary = isinstance(stored, types.BINARY | types.VARBINARY | types.NullType)
        return is_binary or (bool(self.kind_sent(declared)) and not isinstance(stored, types.Enum))


def _has_no_triggers(*arguments: Any) -> NoReturn:
    raise InstallError(NEEDS_OTHER_OPTIONS)


class MySQLBackend(Scanning):
    drivers = ("pymysql", "mysqldb", "aiomysql")
    binding_class = _MySQLBinding

    create_guard = drop_guard = installed = needs_sql = _has_no_triggers  # type: ignore[assignment]

    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        self.binding = self.binding_class(engine.dialect)
        self.connections = Connections(engine)
        self.polls = Polls(self.connections, _has_no_triggers)
        self._weights: dict[str, list[str] | None] = {}
        super().__init__(engine, options)

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        return url

    @classmethod
    def owns(cls, kind: str, name: str) -> bool:
        return False

    def inspect(self, connection: Connection, spec: KeySpec) -> tuple[tuple[str, ...], Any, bool]:
        names = {"schema": spec.schema, "table": spec.table}
        with _reading(connection):
            table = _of_table(connection.execute(_ENGINE, names).all(), spec)
            if table is None:
                raise spec.refused("there is no such table, or this user may not read it")
            if table[0] != "InnoDB":
                what = (
                    f"a {table[0]} table, whose scan makes writers wait" if table[0] else "a view"
                )
                raise spec.refused(f"{spec.table} is {what}")
            if spec.columns != spec.column_names:
                raise spec.refused("guard the column itself: its collation decides about case")
            return tuple(self._kind(connection, spec, name) for name in spec.columns), None, False

    def count_rows(self, connection: Connection, spec: KeySpec) -> int:
        with _reading(connection):
            return int(connection.scalar(_text(f"SELECT count(*) FROM {_table_sql(spec)}")))

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        parts = list(map(_part_sql, synced.spec.columns, synced.kinds))
        folds = [name_and_details(kind)[1].get("folds") for kind in synced.kinds]
        query = _text(f"SELECT {', '.join(parts)} FROM {_table_sql(synced.spec)}")

        def key_of(row: Any) -> str:
            pairs = zip(row, folds, strict=True)
            return "\x1f".join(without_padding(part, f[0]) if f else part for part, f in pairs)

        with (
            _reading(connection),
            connection.execute(query, execution_options={"yield_per": CHUNK}) as result,
        ):
            for rows in result.partitions(CHUNK):
                yield [key_of(row) for row in rows if None not in row]

    def key_sql(self, synced: SyncedFilter) -> str:
        parts = ", CHAR(31 USING ascii), ".join(map(_part_sql, synced.spec.columns, synced.kinds))
        return f"CONCAT({parts})"

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> str | None:
        if was_set_up(connection):  # with USE, a temporary table or another isolation level
            return "other_table"
        level = connection.get_execution_options().get("isolation_level")
        keeps_snapshot = (level or connection.default_isolation_level) != "READ COMMITTED"
        has_snapshot = keeps_snapshot and TransactionState.of(connection).has_read
        return "old_snapshot" if old and has_snapshot else None

    @staticmethod
    def isolation_doubt(dialect: Dialect, options: Any) -> str | None:
        level = options.get("isolation_level") or dialect.default_isolation_level
        return "isolation_level" if level == "SERIALIZABLE" else None  # whose reads take locks

    def _kind(self, connection: Connection, spec: KeySpec, column: str) -> str:
        names = {"schema": spec.schema, "table": spec.table, "column": column}
        found = _of_table(connection.execute(_COLUMN, names).all(), spec)
        if found is None:
            raise spec.refused(f"{spec.table} has no column {column}")
        declared, collation, _ = found
        if declared in _INTEGERS:
            return "int64"
        if declared == "uuid":
            return "uuid"
        if declared.endswith(("binary", "blob")):
            return "bytes"
        if not declared.endswith(("char", "text")):
            raise spec.refused(
                f"its type is {declared}: only integers, text, bytes and UUIDs are exact"
            )
        if collation not in self._weights:
            self._weights[collation] = ascii_weights(connection, collation)
        if not self._weights[collation]:
            raise spec.refused(f"under its collation {collation}, equal keys cannot be told here")
        return with_details("weighed", folds=self._weights[collation])


@contextlib.contextmanager
def _reading(connection: Connection) -> Iterator[None]:
    """Without locks on rows, whatever the server's isolation level, and giving way to DDL."""
    with connection.execution_options(isolation_level="READ COMMITTED").begin():
        connection.exec_driver_sql(f"SET lock_wait_timeout = 1, sql_select_limit = {2**64 - 1}")
        yield


def _of_table(rows: Any, spec: KeySpec) -> Any:
    """The catalog's search may ignore case where the names of tables do not."""
    return next((row for row in rows if row[-1] == spec.table), rows[0] if rows else None)


def _quote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _table_sql(spec: KeySpec) -> str:
    return ".".join(map(_quote, filter(None, [spec.schema, spec.table])))


def _part_sql(name: str, kind: str) -> str:
    column = _quote(name)
    if kind == "bytes":
        return f"CONCAT(CHAR(92 USING ascii), 'x', LOWER(HEX({column})))"
    is_text = kind.startswith("weighed")
    return f"HEX(WEIGHT_STRING(RTRIM({column})))" if is_text else f"CAST({column} AS CHAR)"


def _text(sql: str) -> Any:
    return text(sql.replace(":", r"\:"))
