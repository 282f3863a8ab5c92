"""PostgreSQL with triggers. A key's log is read as its schema version needs: see version_2.py."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection, text

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._backends import base
from bloomguard.sql._backends.base import (
    Installed,
    InstallOptions,
    Migration,
    Report,
    Saving,
)
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import Reader
from bloomguard.sql._backends.postgresql import catalog, dry_run, inside, install
from bloomguard.sql._backends.postgresql.channels import open_channel
from bloomguard.sql._backends.postgresql.log import Log
from bloomguard.sql._backends.postgresql.transactions import run_verbatim, transaction
from bloomguard.sql._backends.postgresql.version_1 import Version1
from bloomguard.sql._backends.postgresql.version_2 import Version2
from bloomguard.sql._backends.signals import NotInstalled
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet


class PostgresInstaller:
    def install(self, connection: Connection, keys: Mapping[KeySpec, InstallOptions]) -> None:
        install.install(connection, keys)

    def needs_sql(self, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
        return dry_run.needs_sql(connection, spec, options)

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        install.uninstall(connection, specs)

    def installed(self, connection: Connection) -> dict[KeySpec, Installed]:
        with _in_any_transaction(connection):
            usual = connection.scalar(text("SELECT current_schema()"))
            entries = catalog.entries(connection)
        found = {}
        # A former owner's remains may list a key too.
        for entry in sorted(entries, key=lambda entry: not entry.problem):
            row = entry.row
            schema = None if row.schema_name == usual else row.schema_name
            spec = KeySpec(schema, row.table_name, tuple(row.column_names))
            found[spec] = Installed(entry.options, not entry.problem)
        return dict(sorted(found.items(), key=lambda item: item[0].name))

    def resolve(self, connection: Connection, spec: KeySpec) -> KeySpec:
        sql = text(
            "SELECT current_schema(), (SELECT nspname FROM pg_catalog.pg_class c, "
            "pg_catalog.pg_namespace n WHERE n.oid = relnamespace AND c.oid = CAST(:table AS oid))"
        )
        with _in_any_transaction(connection):
            table = None if spec.schema else catalog.relation_of(connection, spec)
            usual, found_in = connection.execute(sql, {"table": table}).one()
        schema = spec.schema or found_in
        return replace(spec, schema=None if schema == usual else schema)

    def canonical(self, spec: KeySpec) -> object:
        return spec

    def create_guard(self, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        install.create(migration, {spec: options})

    def drop_guard(self, migration: Migration, spec: KeySpec) -> None:
        install.drop(migration, spec)

    def owns(self, kind: str, name: str) -> bool:
        return kind == "schema" and bool(re.fullmatch(r"bloomguard(_\d+)?", name))


class PostgresLog(base.Log):
    has_quiet_windows = True
    saves_in_background = True

    @staticmethod
    def open_reader(connection: Connection, connections: Connections) -> Reader:
        return open_channel(connection, connections)

    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        log = _find_log(connection, spec)
        with transaction(connection):
            return log.saved_bytes(connection)

    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        synced = _find_log(connection, spec).load(connection)
        return synced and _identified(synced)

    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        saving: Saving,
    ) -> SyncedFilter:
        return _identified(_find_log(connection, spec).build(connection, policy, report, saving))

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

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        if not inside.is_in_transaction(connection):  # so what it wrote is committed
            return None, False
        return _log_of(synced).read_inside(connection, synced, place, holds_log=holds_log)


def _in_any_transaction(connection: Connection) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if connection.in_transaction() else transaction(connection)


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


def _identified(synced: SyncedFilter) -> SyncedFilter:
    synced.identity = _log_of(synced).relation
    return synced
