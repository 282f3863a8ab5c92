"""PostgreSQL's backend. A key's log is read as its schema version needs: see version_2.py."""

import functools
import importlib.util
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import URL, Connection, Dialect, Engine, SingletonThreadPool, StaticPool, text

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import (
    Backend,
    BackendOptions,
    InstallOptions,
    Migration,
    Report,
    Saving,
)
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.loop_polls import LoopPolls
from bloomguard.sql._backends.network_polls import NetworkPolls
from bloomguard.sql._backends.polling import Polls
from bloomguard.sql._backends.postgresql import catalog, dry_run, inside, install
from bloomguard.sql._backends.postgresql.binding import PostgresBinding
from bloomguard.sql._backends.postgresql.log import Log, key_sql
from bloomguard.sql._backends.postgresql.poll import PostgresPoller
from bloomguard.sql._backends.postgresql.transactions import run_verbatim, transaction
from bloomguard.sql._backends.postgresql.version_1 import Version1
from bloomguard.sql._backends.postgresql.version_2 import Version2
from bloomguard.sql._backends.signals import NotInstalled
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_SEES_ALL_COMMITS = ("READ COMMITTED", "READ_COMMITTED", "READ UNCOMMITTED", "AUTOCOMMIT")


class PostgresBackend(Backend):
    drivers = ("psycopg", "psycopg2", "asyncpg")
    binding_class = PostgresBinding
    has_quiet_windows = True
    saves_in_background = True

    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        if isinstance(engine.pool, StaticPool | SingletonThreadPool):
            raise InstallError(
                f"under {type(engine.pool).__name__} sessions see each other's uncommitted rows, "
                "which a guard cannot: use the default pool"
            )
        super().__init__(engine, options)
        self.binding = self.binding_class(engine.dialect)
        self.connections = Connections(engine)
        if engine.dialect.is_async:
            self.polls = LoopPolls.shared(self, self.connections, PostgresPoller)
        elif options.background:
            with_time_limit = functools.partial(PostgresPoller, with_time_limit=True)
            self.polls = NetworkPolls.shared(self, self.connections, with_time_limit)
        else:
            self.polls = Polls.shared(self, self.connections, PostgresPoller)

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        if "+" in url.drivername:
            cls.check_driver(url.drivername.partition("+")[2])
            return url
        for driver in cls.drivers:
            if importlib.util.find_spec(driver):
                return url.set(drivername=f"postgresql+{driver}")
        raise BloomguardError("no PostgreSQL driver is installed: pip install 'psycopg[binary]'")

    @classmethod
    def create_guard(cls, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        install.create(migration, [spec], options)

    @classmethod
    def drop_guard(cls, migration: Migration, spec: KeySpec) -> None:
        install.drop(migration, spec)

    @classmethod
    def owns(cls, kind: str, name: str) -> bool:
        return kind == "schema" and bool(re.fullmatch(r"bloomguard(_\d+)?", name))

    def install(
        self, connection: Connection, specs: list[KeySpec], options: InstallOptions
    ) -> None:
        install.install(connection, specs, options)

    def needs_sql(self, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
        return dry_run.needs_sql(connection, spec, options)

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        install.uninstall(connection, specs)

    def installed(self, connection: Connection) -> list[KeySpec]:
        with transaction(connection):
            usual = connection.scalar(text("SELECT current_schema()"))
            rows = [entry.row for entry in catalog.entries(connection)]
        specs = {
            KeySpec(
                None if row.schema_name == usual else row.schema_name,
                row.table_name,
                tuple(row.column_names),
            )
            for row in rows
        }
        return sorted(specs, key=lambda spec: spec.name)

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        plan = run_verbatim(connection, f"EXPLAIN SELECT FROM {catalog.table_sql(spec)}").scalar()
        found = re.search(r" rows=(\d+) width=\d+\)$", plan)
        return int(found[1]) if found else None

    def resolve(self, connection: Connection, spec: KeySpec) -> KeySpec:
        sql = text(
            "SELECT current_schema(), (SELECT nspname FROM pg_catalog.pg_class c, "
            "pg_catalog.pg_namespace n WHERE n.oid = relnamespace AND c.oid = CAST(:table AS oid))"
        )
        with transaction(connection):
            table = None if spec.schema else catalog.relation_of(connection, spec)
            usual, found_in = connection.execute(sql, {"table": table}).one()
        schema = spec.schema or found_in
        return replace(spec, schema=None if schema == usual else schema)

    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        log = _find_log(connection, spec)
        with transaction(connection):
            return log.saved_bytes(connection)

    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        return _find_log(connection, spec).load(connection)

    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        saving: Saving,
    ) -> SyncedFilter:
        return _find_log(connection, spec).build(connection, policy, report, saving)

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        _log_of(synced).catch_up(connection, synced)

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        return _log_of(synced).scan(connection, synced)

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        _log_of(synced).save(connection, synced)

    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        with transaction(connection):
            if connection.scalar(text("SELECT current_setting('transaction_read_only')::boolean")):
                raise InstallError("the database or this connection is read-only: use the primary")
        rebuild()  # first, so that the log that it empties is reclaimed too
        ours = [table for spec in specs for table in _find_log(connection, spec).tables]
        tables = ", ".join(dict.fromkeys([*map(catalog.table_sql, specs), *ours]))
        # Truncating a file's tail would take a lock that blocks everyone.
        sql = f"VACUUM (TRUNCATE false) {tables}"
        if connection.dialect.driver == "asyncpg":  # unprepared, or a pooler could split it
            driver: Any = connection.connection.driver_connection
            wait_in_greenlet(driver.execute(sql))
        else:
            with connection.execution_options(isolation_level="AUTOCOMMIT").begin():
                run_verbatim(connection, sql)

    def key_sql(self, synced: SyncedFilter) -> str:
        return key_sql(synced)

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        if not inside.is_in_transaction(connection):  # so what it wrote is committed
            return None, False
        return _log_of(synced).read_inside(connection, synced, place, holds_log=holds_log)

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> str | None:
        sql = text(
            "SELECT CAST(to_regclass(CAST(:name AS text)) AS oid), "
            "current_setting('transaction_isolation')"
        )
        relation, level = connection.execute(sql, {"name": catalog.table_sql(synced.spec)}).one()
        if relation != self._relation_of(synced):
            return "other_table"
        return self.isolation_doubt(connection.dialect, {"isolation_level": level.upper()})

    def _relation_of(self, synced: SyncedFilter) -> int:
        return _log_of(synced).relation

    @staticmethod
    def isolation_doubt(dialect: Dialect, options: Any) -> str | None:
        level = options.get("isolation_level")
        if level in (None, "AUTOCOMMIT"):
            level = dialect.default_isolation_level
        return None if level in _SEES_ALL_COMMITS else "isolation_level"


def _find_log(connection: Connection, spec: KeySpec) -> Log:
    with transaction(connection):
        entry = catalog.find(connection, spec)
        if entry is None:
            catalog.check_readable(connection, spec)
            raise NotInstalled(spec)
    return Version1(spec, entry) if entry.row.version == 1 else Version2(spec, entry)


def _log_of(synced: SyncedFilter) -> Log:
    log: Log = synced.position.log
    return log
