"""Loads, builds and saves a SQLite filter. The log's invariant is in poll.py."""

import hashlib
import sqlite3
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection

from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import (
    Log,
    Report,
    Saving,
)
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import Reader
from bloomguard.sql._backends.signals import INSTALL_AGAIN, LogBroken, NotInstalled
from bloomguard.sql._backends.sqlite import schema
from bloomguard.sql._backends.sqlite.files import identity
from bloomguard.sql._backends.sqlite.installer import is_registered
from bloomguard.sql._backends.sqlite.poll import (
    BorrowedReader,
    FileReader,
    LogPosition,
    read_inside,
    read_log,
)
from bloomguard.sql._backends.sqlite.raw import RawConnection
from bloomguard.sql._backends.synced_filter import SyncedFilter, empty_filter, parse_saved
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec, quote


class SQLiteLog(Log):
    has_quiet_windows = False
    saves_in_background = False  # it would give the application "database is locked"

    @staticmethod
    def open_reader(connection: Connection, connections: Connections) -> Reader:
        return (BorrowedReader if connections.are_borrowed else FileReader)(connection)

    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        db = RawConnection(connection)
        sql = "SELECT CAST(snapshot AS BLOB) FROM bloomguard_filters WHERE tag = ?"
        return db.value(sql, (schema.tag_of(spec),)) if db.has_table("bloomguard_filters") else None

    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        db = RawConnection(connection)
        with db.transaction():
            kinds, now = _inspect(db, spec)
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
        synced.saved, synced.identity = True, now.file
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
            kinds, position = _inspect(db, spec)
        total = db.value(f"SELECT count(*) FROM main.{quote(spec.table)}")
        synced = SyncedFilter(spec, empty_filter(policy, spec, total), kinds, position)
        synced.identity, scanned = position.file, 0
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)
            scanned += len(keys)
            report(scanned, total)
            read_log(db, synced)  # before writers trim it
        synced.keys += scanned
        if db.driver.total_changes != own_changes:  # it may have seen deletes that roll back
            raise LogBroken("the shared connection wrote during the scan")
        if saving is not Saving.NOT_SAVED:
            with db.writing():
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

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        db = RawConnection(connection)
        usual_timeout = int(db.value("PRAGMA busy_timeout"))
        try:
            db.rows("PRAGMA busy_timeout = 200")
            with db.writing():
                read_log(db, synced, committed=True)
                _save(db, synced)
        finally:  # the connection may only be lent
            db.rows(f"PRAGMA busy_timeout = {usual_timeout}")

    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        db = RawConnection(connection)
        with db.writing():  # first, so that the logs' space is reclaimed too
            for spec in specs:
                _inspect(db, spec)
                log = schema.log_of(spec)
                db.rows(f"DELETE FROM {log} WHERE id < (SELECT max(id) FROM {log})")
        db.rows("VACUUM")
        db.rows("PRAGMA wal_checkpoint(TRUNCATE)")
        rebuild()  # last, because VACUUM moves the schema cookie that a saved filter is tied to

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        return read_inside(RawConnection(connection), synced, place)


def _inspect(db: RawConnection, spec: KeySpec) -> tuple[Kinds, LogPosition]:
    """Check the table and its triggers. Returns the kinds, and a position at the log's end."""
    has_row = is_registered(db, spec)
    if not (has_row or db.has_table(f"bloomguard_{schema.tag_of(spec)}_insert")):
        raise NotInstalled(spec)
    kinds = schema.judge(db, spec)
    problem = schema.trigger_problem(db, spec)
    if not (problem or has_row):
        problem = "its row in bloomguard_filters is gone"
    log = schema.log_of(spec)
    last = () if problem else db.rows(f"SELECT id, nonce FROM {log} ORDER BY id DESC LIMIT 1")
    if not last:
        raise spec.refused(f"{problem or 'its log was emptied'}. {INSTALL_AGAIN}")
    file = identity(db.path())
    return kinds, LogPosition(file, db.value("PRAGMA schema_version"), *last[0])


def _save(db: RawConnection, synced: SyncedFilter) -> None:
    data = synced.bloom.to_bytes()
    _, cookie, *place = synced.position
    digest = _digest(data, *place, synced.keys)
    tag = schema.tag_of(synced.spec)
    # SQLite copies a bound value twice. Zeros in a row's last column take no memory.
    in_place = isinstance(db.driver, sqlite3.Connection)
    snapshot, value = ("zeroblob(?)", len(data)) if in_place else ("?", data)
    db.rows(
        "UPDATE bloomguard_filters SET first_cookie = ?, last_cookie = ?, log_id = ?, "
        f"log_nonce = ?, keys = ?, digest = ?, snapshot = {snapshot} WHERE tag = ?",
        (cookie, cookie, *place, synced.keys, digest, value, tag),
    )
    if in_place:
        for (row,) in db.rows("SELECT rowid FROM main.bloomguard_filters WHERE tag = ?", (tag,)):
            with db.driver.blobopen("bloomguard_filters", "snapshot", row) as blob:
                blob.write(data)
    synced.saved, synced.backlog = True, 0


def _digest(data: bytes, *position: int) -> bytes:
    """Ties a saved filter to its place in this log, so that another one cannot stand in for it."""
    digest = hashlib.sha256(repr(position).encode())
    digest.update(data)
    return digest.digest()
