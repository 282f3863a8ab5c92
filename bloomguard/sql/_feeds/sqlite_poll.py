"""Reading SQLite's log.

Invariant: a replica holds every key logged up to its cursor, and the log has missed nothing
as long as the file and its schema cookie are the ones in the cursor. Any DDL moves the cookie,
so a trigger that was gone for a moment is noticed.

A cursor names a log row by its id and a random nonce. If that row is gone or different, the log
was emptied, trimmed or restored, and the replica is lost. The newest row is never deleted.
"""

import os
import sqlite3
from typing import NamedTuple

from bloomguard.sql._feeds import sqlite_schema as schema
from bloomguard.sql._feeds.base import (
    CHUNK,
    POLL_LIMIT,
    Behind,
    Busy,
    Line,
    Lost,
    Reconnect,
    Replica,
)
from bloomguard.sql._feeds.sqlite_files import identity
from bloomguard.sql._feeds.sqlite_schema import Database
from bloomguard.sql._target import Target


class Cursor(NamedTuple):
    file: tuple[int, ...]
    cookie: int
    row: int
    nonce: int


def read_log(
    db: Database, replica: Replica, limit: int | None = None, *, committed: bool = False
) -> None:
    """Add the keys after the cursor, and move it unless they could still be rolled back."""
    cursor: Cursor = replica.cursor
    sql = f"SELECT id, nonce, key FROM {schema.log_of(replica.target)} WHERE id >= ? ORDER BY id"
    step = limit or CHUNK
    while True:
        try:
            rows = db.rows(f"{sql} LIMIT {step}", (cursor.row,))
        except sqlite3.OperationalError as error:
            if "no such table" not in str(error):
                raise
            rows = []
        if (cookie := db.value("PRAGMA schema_version")) != cursor.cookie:
            if not _only_our_ddl(db, replica.target, cursor.cookie, cookie):
                raise Lost("the schema has changed")
            cursor = cursor._replace(cookie=cookie)
        if not rows or (rows[0][0], rows[0][1]) != (cursor.row, cursor.nonce):
            raise Lost("its log was emptied, trimmed or restored")
        keys = [row[2] for row in rows[1:] if row[2] is not None]
        cursor = Cursor(cursor.file, cursor.cookie, rows[-1][0], rows[-1][1])
        if committed or not db.driver.in_transaction:
            replica.add_logged(keys)
            replica.cursor = cursor
        else:
            replica.bloom.update(keys)
        if len(rows) < step:
            return
        if limit:
            raise Behind


def _only_our_ddl(db: Database, target: Target, since: int, now: int) -> bool:
    """Installing another filter moves `last_cookie` along with the cookie; nothing else does."""
    sql = "SELECT 1 FROM bloomguard_filters WHERE tag = ? AND first_cookie <= ? AND last_cookie = ?"
    registered = db.has_table("bloomguard_filters")
    return registered and since < now and bool(db.rows(sql, (schema.tag_of(target), since, now)))


class BorrowedLine(Line):
    """On the application's connection, whose own commits `data_version` ignores."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def poll(self, replica: Replica, window: float) -> float:
        read_log(self._db, replica, POLL_LIMIT)
        return 0.0


class FileLine(Line):
    def __init__(self, db: Database) -> None:
        self._db = db
        self._path = os.fsencode(db.path())
        db.rows("PRAGMA busy_timeout = 0")
        self._ask = db.driver.cursor().execute
        self._file = identity(self._path)
        self._last: tuple[int, ...] = ()  # the data version, then the file's status
        self._read_since: set[Cursor] = set()  # cursors known to be at their log's end

    def poll(self, replica: Replica, window: float) -> float:
        try:
            version = self._ask("PRAGMA data_version").fetchall()[0][0]
            status = os.stat(self._path)
            now = (version, status.st_ctime_ns, status.st_ino, status.st_dev)
            if now != self._last:
                unnoticed = self._last and version == self._last[0]  # SQLite's cache may be stale
                if unnoticed or (status.st_dev, status.st_ino) != self._file:
                    raise Reconnect
                self._last = now
                self._read_since.clear()
            if replica.cursor not in self._read_since:
                if replica.cursor.file != self._file:
                    self._file = self._last = ()  # perhaps as this line was opening
                    raise Lost("the database file was replaced")
                read_log(self._db, replica, POLL_LIMIT)
                self._read_since.add(replica.cursor)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
                raise Busy from None
            raise
        return 0.0
