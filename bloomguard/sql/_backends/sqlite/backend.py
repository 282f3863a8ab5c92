"""SQLite's backend. Its invariant is in poll.py."""

import contextlib
import hashlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import URL, Connection, Dialect, Engine, text

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import (
    Backend,
    BackendOptions,
    InstallOptions,
    Migration,
    Report,
    Saving,
    check_version,
)
from bloomguard.sql._backends.key_spec import KeySpec, lowered, name_in, quote
from bloomguard.sql._backends.kinds import is_folded_by_connection
from bloomguard.sql._backends.loop_polls import LoopPolls
from bloomguard.sql._backends.polling import Polls
from bloomguard.sql._backends.signals import INSTALL_AGAIN, LogBroken, NotInstalled
from bloomguard.sql._backends.sqlite import schema
from bloomguard.sql._backends.sqlite.connections import (
    BorrowedConnections,
    FileConnections,
    must_borrow,
    path_in,
)
from bloomguard.sql._backends.sqlite.files import OpenFiles, identity
from bloomguard.sql._backends.sqlite.poll import (
    BorrowedPoller,
    BorrowedPolls,
    FilePoller,
    LogPosition,
    read_inside,
    read_log,
)
from bloomguard.sql._backends.sqlite.raw import RawConnection
from bloomguard.sql._backends.sqlite.scan import scan
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter, empty_filter, parse_saved


class SQLiteBackend(Backend):
    drivers = ("pysqlite", "aiosqlite")
    has_quiet_windows = False
    saves_in_background = False  # it would give the application "database is locked"

    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        super().__init__(engine, options)
        self._files = OpenFiles.of(engine)
        self.binding = self.binding_class(engine.dialect)
        if must_borrow(engine):
            self.connections = BorrowedConnections(engine)
            self.polls = BorrowedPolls.shared(self, self.connections, BorrowedPoller)
        else:
            self.connections = FileConnections(engine)
            polls = LoopPolls if engine.dialect.is_async else Polls
            self.polls = polls.shared(self, self.connections, FilePoller)

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        path = path_in(url)
        if not os.path.isfile(path):
            raise BloomguardError(f"there is no SQLite database at {path}")
        return url.set(drivername="sqlite")

    @classmethod
    def create_guard(cls, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        if migration.connection:
            schema.judge(RawConnection(migration.connection), spec)
        for statement in schema.create_statements(spec):
            migration.execute(statement)
        migration.execute(text(schema.REGISTER).bindparams(**schema.registry_row(spec)))

    @classmethod
    def drop_guard(cls, migration: Migration, spec: KeySpec) -> None:
        if not schema.is_in_main(spec):
            return
        for statement in (schema.CREATE_REGISTRY, *schema.drop_statements(spec)):
            migration.execute(statement)
        migration.execute(text(schema.UNREGISTER).bindparams(tag=schema.tag_of(spec)))
        if migration.connection:  # a script cannot ask whether this was the last
            schema.drop_registry_if_empty(RawConnection(migration.connection))

    @classmethod
    def owns(cls, kind: str, name: str) -> bool:
        return kind == "table" and bool(schema.OUR_TABLES.fullmatch(name))

    def install(
        self, connection: Connection, specs: list[KeySpec], options: InstallOptions
    ) -> None:
        db = RawConnection(connection)
        with db.transaction():
            if not self._needing_triggers(db, specs):
                return
        with self._own_ddl(db):
            for spec in self._needing_triggers(db, specs):
                for statement in schema.create_statements(spec):
                    db.rows(statement)
                db.rows(schema.REGISTER, schema.registry_row(spec))

    def needs_sql(self, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
        db = RawConnection(connection)
        with db.transaction():
            return bool(self._needing_triggers(db, [spec]))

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

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        db = RawConnection(connection)
        with self._own_ddl(db):
            db.rows(schema.CREATE_REGISTRY)
            for spec in filter(schema.is_in_main, specs):
                for statement in schema.drop_statements(spec):
                    db.rows(statement)
                db.rows(schema.UNREGISTER, {"tag": schema.tag_of(spec)})
            schema.drop_registry_if_empty(db)

    def installed(self, connection: Connection) -> list[KeySpec]:
        db = RawConnection(connection)
        sql = "SELECT table_name, column_names FROM bloomguard_filters"
        rows = db.rows(sql) if db.has_table("bloomguard_filters") else []
        registered = (KeySpec(None, row[0], tuple(json.loads(row[1]))) for row in rows)
        by_tag = {schema.tag_of(s): s for s in (*schema.keys_with_triggers(db), *registered)}
        return sorted(by_tag.values(), key=lambda spec: spec.name)

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        table = ".".join(map(quote, filter(None, [spec.schema, spec.table])))
        return int(RawConnection(connection).value(f"SELECT count(*) FROM {table}"))

    def resolve(self, connection: Connection, spec: KeySpec) -> KeySpec:
        if (spec.schema or "main").lower() != "main":
            return spec
        db = RawConnection(connection)
        sql = "SELECT name FROM main.sqlite_master WHERE name = ? COLLATE NOCASE"
        table = db.value(sql, (spec.table,))
        sql = "SELECT name FROM pragma_table_xinfo(?) WHERE name = ? COLLATE NOCASE"
        names = [db.value(sql, (spec.table, name)) for name in spec.column_names]
        if table and all(names):
            pairs = zip(spec.columns, names, strict=True)
            columns = tuple(
                name if part == name_in(part) else lowered(name) for part, name in pairs
            )
            return replace(spec, schema=None, table=table, columns=columns)
        tag = schema.tag_of(spec)
        return next((s for s in self.installed(connection) if schema.tag_of(s) == tag), spec)

    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        db = RawConnection(connection)
        sql = "SELECT CAST(snapshot AS BLOB) FROM bloomguard_filters WHERE tag = ?"
        return db.value(sql, (schema.tag_of(spec),)) if db.has_table("bloomguard_filters") else None

    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        db = RawConnection(connection)
        with db.transaction():
            kinds, now = self._inspect(db, spec)
            ((cookie, row, nonce, keys, digest, data),) = db.rows(
                "SELECT last_cookie, log_id, log_nonce, keys, digest, CAST(snapshot AS BLOB) "
                "FROM bloomguard_filters WHERE tag = ?",
                (schema.tag_of(spec),),
            )
        whole = data and cookie == now.cookie and digest == _digest(data, row, nonce, keys)
        bloom = parse_saved(data) if whole else None
        if bloom is None:
            return None
        synced = SyncedFilter(spec, bloom, kinds, now._replace(row=row, nonce=nonce), keys)
        synced.saved = True
        try:
            self.catch_up(connection, synced)
        except LogBroken:
            return None
        return synced

    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        saving: Saving,
    ) -> SyncedFilter:
        db = RawConnection(connection)
        own_changes = db.driver.total_changes
        with db.transaction():
            kinds, position = self._inspect(db, spec)
        total = db.value(f"SELECT count(*) FROM main.{quote(spec.table)}")
        synced = SyncedFilter(spec, empty_filter(policy, spec, total), kinds, position)
        scanned = 0
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)
            scanned += len(keys)
            report(scanned, total)
            read_log(db, synced)  # before writers trim it
        synced.keys += scanned
        if db.driver.total_changes != own_changes:  # it may have seen deletes that roll back
            raise LogBroken("the shared connection wrote during the scan")
        if saving is not Saving.NOT_SAVED:
            with self._writing(db):
                read_log(db, synced, committed=True)
                db.rows(schema.mark_log(spec))
                read_log(db, synced, committed=True)
                db.rows(f"DELETE FROM {schema.log_of(spec)} WHERE id < ?", (synced.position.row,))
                _save(db, synced)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        db = RawConnection(connection)
        if identity(db.path()) != synced.position.file:
            raise LogBroken("the database file was replaced")
        read_log(db, synced)

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        is_own = isinstance(self.connections, FileConnections)
        chunks = scan(RawConnection(connection), synced.spec, on_own_connection=is_own)
        return (schema.as_filtered(synced.kinds, keys) for keys in chunks)

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        db = RawConnection(connection)
        db.rows("PRAGMA busy_timeout = 200")
        with self._writing(db):
            read_log(db, synced, committed=True)
            _save(db, synced)

    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        db = RawConnection(connection)
        with self._writing(db):  # first, so that the logs' space is reclaimed too
            for spec in specs:
                self._inspect(db, spec)
                log = schema.log_of(spec)
                db.rows(f"DELETE FROM {log} WHERE id < (SELECT max(id) FROM {log})")
        db.rows("VACUUM")
        db.rows("PRAGMA wal_checkpoint(TRUNCATE)")
        rebuild()  # last, because VACUUM moves the schema cookie that a saved filter is tied to

    def key_sql(self, synced: SyncedFilter) -> str:
        return schema.key_sql(synced.spec, quote(synced.spec.table))

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        return read_inside(RawConnection(connection), synced, place)

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> str | None:
        if not self._files.may_have_open(connection, synced.position.file):
            return "other_database"
        db = RawConnection(connection)
        try:
            # Outside WAL mode, readers block commits.
            if old and db.value("PRAGMA journal_mode") == "wal" and db.may_hold_snapshot():
                return "old_snapshot"
            if is_folded_by_connection(synced.kinds) and not schema.folds_only_ascii(db.rows):
                return "other_folding"
            return "other_table" if schema.is_shadowed(db, synced.spec) else None
        except sqlite3.Error:
            return "busy"

    @staticmethod
    def isolation_doubt(dialect: Dialect, options: Any) -> str | None:
        return None

    @contextlib.contextmanager
    def _writing(self, db: RawConnection) -> Iterator[None]:
        try:
            with db.transaction("IMMEDIATE"):
                yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_READONLY:
                raise
            raise InstallError(
                f"the database is read-only ({error}): use a connection that may write"
            ) from None

    def _inspect(self, db: RawConnection, spec: KeySpec) -> tuple[tuple[str, ...], LogPosition]:
        """Check the table and its triggers. Returns the kinds, and a position at the log's end."""
        is_registered = self._is_registered(db, spec)
        if not (is_registered or db.has_table(f"bloomguard_{schema.tag_of(spec)}_insert")):
            raise NotInstalled(spec)
        kinds = schema.judge(db, spec)
        problem = schema.trigger_problem(db, spec)
        if not (problem or is_registered):
            problem = "its row in bloomguard_filters is gone"
        log = schema.log_of(spec)
        last = () if problem else db.rows(f"SELECT id, nonce FROM {log} ORDER BY id DESC LIMIT 1")
        if not last:
            raise spec.refused(f"{problem or 'its log was emptied'}. {INSTALL_AGAIN}")
        file = identity(db.path())
        return kinds, LogPosition(file, db.value("PRAGMA schema_version"), *last[0])

    def _is_registered(self, db: RawConnection, spec: KeySpec) -> bool:
        sql = "SELECT version FROM bloomguard_filters WHERE tag = ?"
        rows = db.has_table("bloomguard_filters") and db.rows(sql, (schema.tag_of(spec),))
        if rows:
            check_version(spec, rows[0][0], newest=1)
        return bool(rows)

    def _needing_triggers(self, db: RawConnection, specs: list[KeySpec]) -> list[KeySpec]:
        for spec in specs:
            schema.judge(db, spec)
        return [
            spec
            for spec in specs
            if not self._is_registered(db, spec)
            or schema.trigger_problem(db, spec)
            or not db.rows(f"SELECT 1 FROM {schema.log_of(spec)} LIMIT 1")
        ]

    @contextlib.contextmanager
    def _own_ddl(self, db: RawConnection) -> Iterator[None]:
        """A transaction whose DDL leaves the other saved filters valid."""
        with self._writing(db):
            before = db.value("PRAGMA schema_version")
            yield
            if db.has_table("bloomguard_filters"):
                db.rows(
                    "UPDATE bloomguard_filters SET last_cookie = ? WHERE last_cookie = ?",
                    (db.value("PRAGMA schema_version"), before),
                )


def _save(db: RawConnection, synced: SyncedFilter) -> None:
    data = synced.bloom.to_bytes()
    _, cookie, *place = synced.position
    digest = _digest(data, *place, synced.keys)
    db.rows(
        "UPDATE bloomguard_filters SET first_cookie = ?, last_cookie = ?, log_id = ?, "
        "log_nonce = ?, keys = ?, digest = ?, snapshot = ? WHERE tag = ?",
        (cookie, cookie, *place, synced.keys, digest, data, schema.tag_of(synced.spec)),
    )
    synced.saved, synced.backlog = True, 0


def _digest(data: bytes, *position: int) -> bytes:
    """Ties a saved filter to its place in this log, so that another one cannot stand in for it."""
    digest = hashlib.sha256(repr(position).encode())
    digest.update(data)
    return digest.digest()
