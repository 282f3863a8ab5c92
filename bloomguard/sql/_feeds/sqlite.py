"""SQLite's change feed. Its invariant is in sqlite_poll.py."""

import contextlib
import hashlib
import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, Engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._connections import Connections
from bloomguard.sql._feeds import sqlite_scan
from bloomguard.sql._feeds import sqlite_schema as schema
from bloomguard.sql._feeds.base import (
    Feed,
    Keys,
    Line,
    Lost,
    NotInstalled,
    Replica,
    Report,
    check_version,
    empty_filter,
    read_snapshot,
)
from bloomguard.sql._feeds.sqlite_files import OpenFiles, identity
from bloomguard.sql._feeds.sqlite_poll import BorrowedLine, Cursor, FileLine, read_log
from bloomguard.sql._feeds.sqlite_schema import Database
from bloomguard.sql._target import Target, quote


class SQLiteFeed(Feed):
    polls_block = False
    writes_in_background = False  # it would give the application "database is locked"

    def __init__(self, engine: Engine, connections: Connections) -> None:
        super().__init__(engine, connections)
        self._files = OpenFiles.of(engine)

    def install(
        self, connection: Connection, targets: list[Target], window: float, publish: bool
    ) -> None:
        db = self._database(connection)
        with db.transaction():
            if not self._needing_triggers(db, targets):
                return
        with self._own_ddl(db):
            for target in self._needing_triggers(db, targets):
                for statement in schema.create_statements(target):
                    db.rows(statement)
                db.rows(schema.REGISTER, schema.registry_row(target))

    def uninstall(self, connection: Connection, targets: list[Target]) -> None:
        db = self._database(connection)
        with self._own_ddl(db):
            db.rows(schema.CREATE_REGISTRY)
            for target in targets:
                for statement in schema.drop_statements(target):
                    db.rows(statement)
                db.rows(schema.UNREGISTER, {"tag": schema.tag_of(target)})
            schema.drop_registry_if_empty(db)

    def installed(self, connection: Connection) -> list[Target]:
        db = self._database(connection)
        if not db.has_table("bloomguard_filters"):
            return []
        rows = db.rows("SELECT table_name, column_names FROM bloomguard_filters ORDER BY 1, 2")
        return [Target(None, row[0], tuple(json.loads(row[1]))) for row in rows]

    def load(self, connection: Connection, target: Target) -> Replica | None:
        db = self._database(connection)
        with db.transaction():
            kinds, now = self._inspect(db, target)
            ((cookie, row, nonce, keys, digest, data),) = db.rows(
                "SELECT last_cookie, log_id, log_nonce, keys, digest, CAST(snapshot AS BLOB) "
                "FROM bloomguard_filters WHERE tag = ?",
                (schema.tag_of(target),),
            )
        whole = data and cookie == now.cookie and digest == _digest(data, row, nonce, keys)
        bloom = read_snapshot(data) if whole else None
        if bloom is None:
            return None
        replica = Replica(target, bloom, kinds, now._replace(row=row, nonce=nonce), keys)
        replica.stored = True
        try:
            self.catch_up(connection, replica)
        except Lost:
            return None
        return replica

    def build(
        self,
        connection: Connection,
        target: Target,
        policy: SizingPolicy,
        report: Report,
        *,
        store: bool,
    ) -> Replica:
        db = self._database(connection)
        own_changes = db.driver.total_changes
        with db.transaction():
            kinds, cursor = self._inspect(db, target)
        total = db.value(f"SELECT count(*) FROM main.{quote(target.table)}")
        replica = Replica(target, empty_filter(policy, target, total), kinds, cursor)
        scanned = 0
        for keys in sqlite_scan.scan(connection, target):
            replica.bloom.update(keys)
            scanned += len(keys)
            report(scanned, total)
            read_log(db, replica)  # before writers trim it
        replica.keys += scanned
        if db.driver.total_changes != own_changes:  # it may have seen deletes that roll back
            raise Lost("the shared connection wrote during the scan")
        if store:
            with db.transaction("IMMEDIATE"):
                read_log(db, replica, committed=True)
                db.rows(schema.mark_log(target))
                read_log(db, replica, committed=True)
                db.rows(f"DELETE FROM {schema.log_of(target)} WHERE id < ?", (replica.cursor.row,))
                _store(db, replica)
        return replica

    def catch_up(self, connection: Connection, replica: Replica) -> None:
        db = self._database(connection)
        if identity(db.path()) != replica.cursor.file:
            raise Lost("the database file was replaced")
        read_log(db, replica)

    def scan(self, connection: Connection, replica: Replica) -> Iterator[Keys]:
        self._database(connection)
        return sqlite_scan.scan(connection, replica.target)

    def checkpoint(self, connection: Connection, replica: Replica) -> None:
        self.catch_up(connection, replica)
        db = self._database(connection)
        db.rows("PRAGMA busy_timeout = 200")
        with db.transaction("IMMEDIATE"):
            read_log(db, replica, committed=True)
            _store(db, replica)

    def vacuum(self, connection: Connection, targets: list[Target]) -> None:
        db = self._database(connection)
        with db.transaction("IMMEDIATE"):  # first, so that the logs' space is reclaimed too
            for target in targets:
                self._inspect(db, target)
                log = schema.log_of(target)
                db.rows(f"DELETE FROM {log} WHERE id < (SELECT max(id) FROM {log})")
        db.rows("VACUUM")
        db.rows("PRAGMA wal_checkpoint(TRUNCATE)")

    def line(self, connection: Connection) -> Line:
        if self.connections.borrowed:
            return BorrowedLine(Database(connection))
        return FileLine(self._database(connection))

    def key_sql(self, replica: Replica) -> str:
        return schema.key_sql(replica.target, quote(replica.target.table))

    def vet(self, connection: Connection, replica: Replica, *, old: bool) -> str | None:
        if not self._files.may_have_open(connection, replica.cursor.file):
            return "other_database"
        db = Database(connection)
        try:
            if old and db.value("PRAGMA journal_mode") == "wal":  # otherwise readers block commits
                return "old_snapshot"
            return "other_table" if schema.is_shadowed(db, replica.target) else None
        except sqlite3.Error:
            return "busy"

    def isolation_doubt(self, options: Any) -> str | None:
        return None

    def _database(self, connection: Connection) -> Database:
        db = Database(connection)
        if not self.connections.borrowed:
            if db.value("PRAGMA locking_mode") == "exclusive":
                raise InstallError(
                    "under locking_mode = EXCLUSIVE the guard's own connection would lock the "
                    "application out: use poolclass=StaticPool, so that the guard shares its one"
                )
            self.connections.path = db.path()
            self._files.note(identity(self.connections.path))
            if getattr(db.driver, "autocommit", None) is False:  # Python 3.12's always-open mode
                db.driver.autocommit = True
        return db

    def _inspect(self, db: Database, target: Target) -> tuple[tuple[str, ...], Cursor]:
        """Check the table and its triggers. Returns the kinds, and a cursor at the log's end."""
        if not self._is_registered(db, target):
            raise NotInstalled(target)
        kinds = schema.judge(db, target)
        problem = schema.trigger_problem(db, target)
        log = schema.log_of(target)
        last = () if problem else db.rows(f"SELECT id, nonce FROM {log} ORDER BY id DESC LIMIT 1")
        if not last:
            raise target.refused(f"{problem or 'its log was emptied'}. Call guard.install() again")
        file = identity(db.path())
        return kinds, Cursor(file, db.value("PRAGMA schema_version"), *last[0])

    def _is_registered(self, db: Database, target: Target) -> bool:
        sql = "SELECT version FROM bloomguard_filters WHERE tag = ?"
        rows = db.has_table("bloomguard_filters") and db.rows(sql, (schema.tag_of(target),))
        if rows:
            check_version(target, rows[0][0])
        return bool(rows)

    def _needing_triggers(self, db: Database, targets: list[Target]) -> list[Target]:
        for target in targets:
            schema.judge(db, target)
        return [
            target
            for target in targets
            if not self._is_registered(db, target)
            or schema.trigger_problem(db, target)
            or not db.rows(f"SELECT 1 FROM {schema.log_of(target)} LIMIT 1")
        ]

    @contextlib.contextmanager
    def _own_ddl(self, db: Database) -> Iterator[None]:
        """A transaction whose DDL leaves the other filters' snapshots valid."""
        with db.transaction("IMMEDIATE"):
            before = db.value("PRAGMA schema_version")
            yield
            if db.has_table("bloomguard_filters"):
                db.rows(
                    "UPDATE bloomguard_filters SET last_cookie = ? WHERE last_cookie = ?",
                    (db.value("PRAGMA schema_version"), before),
                )


def _store(db: Database, replica: Replica) -> None:
    data = replica.bloom.to_bytes()
    _, cookie, *place = replica.cursor
    digest = _digest(data, *place, replica.keys)
    db.rows(
        "UPDATE bloomguard_filters SET first_cookie = ?, last_cookie = ?, log_id = ?, "
        "log_nonce = ?, keys = ?, digest = ?, snapshot = ? WHERE tag = ?",
        (cookie, cookie, *place, replica.keys, digest, data, schema.tag_of(replica.target)),
    )
    replica.stored, replica.backlog = True, 0


def _digest(data: bytes, *position: int) -> bytes:
    """Ties a snapshot to its place in this log, so that another one cannot stand in for it."""
    digest = hashlib.sha256(repr(position).encode())
    digest.update(data)
    return digest.digest()
