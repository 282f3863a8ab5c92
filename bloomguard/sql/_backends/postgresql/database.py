"""Reaches and reads a PostgreSQL database."""

import contextlib
import functools
import importlib.util
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sqlalchemy import URL, Connection, Dialect, Engine, SingletonThreadPool, StaticPool, text
from sqlalchemy.pool import ConnectionPoolEntry

from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import Database, TableFacts
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.postgresql import catalog, reach
from bloomguard.sql._backends.postgresql.binding import PostgresBinding
from bloomguard.sql._backends.postgresql.channels import driver_switches
from bloomguard.sql._backends.postgresql.log import key_sql
from bloomguard.sql._backends.postgresql.scripts import script
from bloomguard.sql._backends.postgresql.transactions import run_verbatim, stream, transaction
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._keys.kinds import Kind
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._outcome import Reason
from bloomguard.sql._sqlalchemy.connections import driver_connection_of

_SEES_ALL_COMMITS = ("READ COMMITTED", "READ UNCOMMITTED", "AUTOCOMMIT")

_TABLE = text("""
    SELECT oid, relkind IN ('r', 'p', 'm') AS has_rows, relrowsecurity,
        has_table_privilege(oid, 'SELECT') AS may_read,
        ARRAY(SELECT CAST(attname AS text) FROM pg_catalog.pg_attribute
              WHERE attrelid = c.oid AND attgenerated <> '') AS generated,
        EXISTS (SELECT FROM pg_catalog.pg_class other WHERE relname = c.relname AND oid <> c.oid
                AND relnamespace <> 'information_schema'::regnamespace) AS has_namesake
    FROM pg_catalog.pg_class c WHERE oid = to_regclass(CAST(:name AS text))""")
_COLUMNS = text(
    script("columns.sql")
    .replace("$1", "CAST(:table AS oid)")
    .replace("$2", "CAST(:parts AS text[])")
)


class _Connections(Connections):
    """A creator may choose each caller's database, and copies of one have the same oids."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine, functools.partial(driver_switches, engine.dialect.driver))
        self._databases = for_engine(engine, "databases", set[object])  # its guards share a poller

    def all_lead_where(self, driver: Any) -> bool:
        """Whether this connection and all that were seen before are to one database."""
        about = getattr(driver, "info", None) or getattr(driver, "_params", None)  # asyncpg's
        self._databases.add(getattr(about, "dbname", None) or getattr(about, "database", None))
        return len(self._databases) == 1

    def _borrow(self, entry: ConnectionPoolEntry) -> None:
        super()._borrow(entry)
        if not self.all_lead_where(entry.driver_connection):
            self._doubt_where_they_lead()


class Postgres(Database):
    drivers = ("psycopg", "psycopg2", "asyncpg")
    binding_class = PostgresBinding
    connections: _Connections

    def __init__(self, engine: Engine) -> None:
        if isinstance(engine.pool, StaticPool | SingletonThreadPool):
            raise InstallError(
                f"under {type(engine.pool).__name__} sessions see each other's uncommitted rows, "
                "which a guard cannot: use the default pool"
            )
        super().__init__(engine, _Connections(engine))

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        if "+" in url.drivername:
            cls.check_driver(url.drivername.partition("+")[2])
            return url
        for driver in cls.drivers:
            if importlib.util.find_spec(driver):
                return url.set(drivername=f"postgresql+{driver}")
        raise BloomguardError("no PostgreSQL driver is installed: pip install 'psycopg[binary]'")

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        plan = run_verbatim(connection, f"EXPLAIN SELECT FROM {catalog.table_sql(spec)}").scalar()
        found = re.search(r" rows=(\d+) width=\d+\)$", plan)
        return int(found[1]) if found else None

    @staticmethod
    def isolation_doubt(dialect: Dialect, options: Mapping[str, object]) -> Reason | None:
        level = options.get("isolation_level")
        if level is not None:  # SQLAlchemy takes several spellings
            level = str(level).upper().replace("_", " ")
        if level in (None, "AUTOCOMMIT"):
            level = dialect.default_isolation_level
        return None if level in _SEES_ALL_COMMITS else Reason.ISOLATION_LEVEL

    def inspect(self, connection: Connection, spec: KeySpec) -> TableFacts:
        with transaction(connection):
            catalog.check_encodings(connection, spec)
            table = connection.execute(_TABLE, {"name": catalog.table_sql(spec)}).first()
            if table is None:
                raise spec.refused("there is no such table")
            if not table.has_rows:
                raise spec.refused(f"{spec.table} is a view, or not an ordinary table")
            if table.relrowsecurity:
                raise spec.refused("it has row-level security, so each role sees other rows")
            if not table.may_read:
                catalog.check_readable(connection, spec)
            connection.exec_driver_sql("SET LOCAL search_path = pg_catalog, pg_temp")
            connection.exec_driver_sql("SET LOCAL jit = off")
            parts = connection.execute(
                _COLUMNS, {"table": table.oid, "parts": [*spec.columns]}
            ).all()
        for part in parts:
            if part.problem:
                raise spec.refused(part.problem)
        kinds = tuple(Kind.parse(part.kind_with_details) for part in parts)
        if set(table.generated or ()) & set(spec.column_names):
            kinds = tuple(replace(kind, room=0) for kind in kinds)
        return TableFacts(kinds, table.oid, table.has_namesake and not spec.schema)

    def quiet_names(self, connection: Connection, spec: KeySpec) -> frozenset[str]:
        with transaction(connection):
            return reach.quiet_names(connection, spec)

    def reading(self, connection: Connection) -> contextlib.AbstractContextManager[object]:
        return transaction(connection)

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

    def key_sql(self, synced: SyncedFilter) -> str:
        return key_sql(synced)

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> Reason | None:
        driver = connection.dialect.get_driver_connection(driver_connection_of(connection))
        if not self.connections.all_lead_where(driver):
            return Reason.OTHER_DATABASE
        sql = text(
            "SELECT CAST(to_regclass(CAST(:name AS text)) AS oid), "
            "current_setting('transaction_isolation')"
        )
        relation, level = connection.execute(sql, {"name": catalog.table_sql(synced.spec)}).one()
        if relation != synced.identity:
            return Reason.OTHER_TABLE
        return self.isolation_doubt(connection.dialect, {"isolation_level": level.upper()})
