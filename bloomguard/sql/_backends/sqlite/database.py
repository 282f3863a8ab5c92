"""Reaches and reads a SQLite database."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import replace

from sqlalchemy import URL, Connection, Engine

from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import (
    Database,
    TableFacts,
)
from bloomguard.sql._backends.sqlite import reach, schema
from bloomguard.sql._backends.sqlite.connections import (
    BorrowedConnections,
    FileConnections,
    must_borrow,
    path_in,
)
from bloomguard.sql._backends.sqlite.files import OpenFiles, identity
from bloomguard.sql._backends.sqlite.raw import RawConnection
from bloomguard.sql._backends.sqlite.scan import scan
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._keys.spec import KeySpec, quote
from bloomguard.sql._outcome import Reason


class SQLite(Database):
    drivers = ("pysqlite", "aiosqlite")

    def __init__(self, engine: Engine) -> None:
        self._files = OpenFiles.of(engine)
        connections = BorrowedConnections if must_borrow(engine) else FileConnections
        super().__init__(engine, connections(engine))

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        path = path_in(url)
        if not os.path.isfile(path):
            raise BloomguardError(f"there is no SQLite database at {path}")
        return url.set(drivername="sqlite")

    @staticmethod
    def refusals_by_reading(
        connection: Connection, specs: list[KeySpec]
    ) -> dict[KeySpec, str | None]:
        refusals: dict[KeySpec, str | None] = dict.fromkeys(specs)
        for spec in specs:
            try:
                schema.judge(RawConnection(connection), spec)
            except InstallError as error:
                refusals[spec] = str(error)
        return refusals

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        table = ".".join(map(quote, filter(None, [spec.schema, spec.table])))
        return int(RawConnection(connection).value(f"SELECT count(*) FROM {table}"))

    def inspect(self, connection: Connection, spec: KeySpec) -> TableFacts:
        db = RawConnection(connection)
        kinds, generated = schema.judge(db, spec), reach.generated_columns(db, spec)
        if generated & {name.lower() for name in spec.column_names}:
            kinds = tuple(replace(kind, room=0) for kind in kinds)
        return TableFacts(kinds, identity(db.path()))

    def quiet_names(self, connection: Connection, spec: KeySpec) -> frozenset[str]:
        return reach.quiet_names(RawConnection(connection), spec)

    def reading(self, connection: Connection) -> contextlib.AbstractContextManager[object]:
        """The driver begins no transaction for a query, and a session may share this one."""
        return contextlib.nullcontext()

    def count_rows(self, connection: Connection, spec: KeySpec) -> int:
        return int(RawConnection(connection).value(f"SELECT count(*) FROM {quote(spec.table)}"))

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        is_own = not self.connections.are_borrowed
        chunks = scan(RawConnection(connection), synced.spec, on_own_connection=is_own)
        return (schema.as_filtered(synced.kinds, keys) for keys in chunks)

    def key_sql(self, synced: SyncedFilter) -> str:
        return schema.key_sql(synced.spec, quote(synced.spec.table))

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> Reason | None:
        if not self._files.may_have_open(connection, synced.identity):
            return Reason.OTHER_DATABASE
        try:
            db = RawConnection(connection)
            # Outside WAL mode, readers block commits.
            if old and db.value("PRAGMA journal_mode") == "wal" and db.may_hold_snapshot():
                return Reason.OLD_SNAPSHOT
            if synced.kinds[0].is_folded_by_connection and not schema.folds_only_ascii(db.rows):
                return Reason.OTHER_FOLDING
            return Reason.OTHER_TABLE if schema.is_shadowed(db, synced.spec) else None
        except sqlite3.Error:
            return Reason.BUSY
