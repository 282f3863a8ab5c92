"""Reading SQLite's log.

Invariant: a filter holds every key logged up to its position, and the log has missed nothing
as long as the file and its schema cookie are the ones in the position. Any DDL moves the cookie,
so a trigger that was gone for a moment is noticed.

A position names a log row by its id and a random nonce. If that row is gone or different, the log
was emptied, trimmed or restored, and the filter is lost. The newest row is never deleted.
"""

import os
import sqlite3
from typing import NamedTuple

from sqlalchemy import Connection

from bloomguard.sql._backends.base import CHUNK, POLL_LIMIT, ROWS_WORTH_A_POLL
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken, Reconnect, Unreadable
from bloomguard.sql._backends.sqlite import schema
from bloomguard.sql._backends.sqlite.files import identity
from bloomguard.sql._backends.sqlite.raw import PACKED_KEYS, RawConnection, unpacked
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._sqlalchemy.connections import leave_to_the_collector, pooled


class LogPosition(NamedTuple):
    file: tuple[int, ...]
    cookie: int
    row: int
    nonce: int


def read_log(
    db: RawConnection, synced: SyncedFilter, limit: int | None = None, *, committed: bool = False
) -> None:
    """Add the keys after the position, and move it unless they could still be rolled back."""
    position: LogPosition = synced.position
    log, step = schema.log_of(synced.spec), limit or CHUNK
    sql = (
        f"SELECT (SELECT nonce FROM {log} WHERE id = ?1), count(*), max(id), nonce, {PACKED_KEYS} "
        f"FROM (SELECT * FROM {log} WHERE id > ?1 ORDER BY id LIMIT {step})"
    )
    while True:
        try:
            ((nonce, count, last_row, last_nonce, packed),) = db.rows(sql, (position.row,))
        except sqlite3.OperationalError as error:
            if "no such table" not in str(error):
                raise
            nonce = None
        if (cookie := db.value("PRAGMA schema_version")) != position.cookie:
            if not _only_our_ddl(db, synced.spec, position.cookie, cookie):
                raise LogBroken("the schema has changed")
            position = position._replace(cookie=cookie)
        if nonce != position.nonce:
            raise LogBroken("its log was emptied, trimmed or restored")
        keys = schema.as_filtered(synced.kinds, unpacked(packed))
        if count:
            position = LogPosition(position.file, position.cookie, last_row, last_nonce)
        if committed or not db.driver.in_transaction:
            synced.add_logged(keys)
            synced.position = position
        else:
            synced.bloom.update(keys)
        if count < step:
            return
        if limit:
            raise CatchUpNeeded


def read_inside(
    db: RawConnection, synced: SyncedFilter, place: tuple[int, int] | None
) -> tuple[tuple[int, int], bool]:
    """See Log.read_inside. A place is a row's id and nonce, which a rollback may take away."""
    position: LogPosition = synced.position
    sql = f"SELECT id, nonce, key FROM main.{schema.log_of(synced.spec)} WHERE id >= ?"
    try:
        for start in filter(None, [place, (position.row, position.nonce)]):
            rows = db.rows(f"{sql} ORDER BY id LIMIT {POLL_LIMIT}", start[:1])
            if rows and (rows[0][0], rows[0][1]) == start:
                break
        else:
            raise Unreadable
        if len(rows) == POLL_LIMIT or db.value("PRAGMA schema_version") != position.cookie:
            raise Unreadable
    except sqlite3.Error:
        raise Unreadable from None
    keys = [row[2] for row in rows[1:] if row[2] is not None]
    synced.bloom.update(schema.as_filtered(synced.kinds, keys))
    # It has all of them either way. But a poll moves the position, so that the next read is short.
    return (rows[-1][0], rows[-1][1]), start is place or len(rows) < ROWS_WORTH_A_POLL


def _only_our_ddl(db: RawConnection, spec: KeySpec, since: int, now: int) -> bool:
    """Installing another filter moves `last_cookie` along with the cookie; nothing else does."""
    sql = "SELECT 1 FROM bloomguard_filters WHERE tag = ? AND first_cookie <= ? AND last_cookie = ?"
    registered = db.has_table("bloomguard_filters")
    return registered and since < now and bool(db.rows(sql, (schema.tag_of(spec), since, now)))


class BorrowedReader:
    """On the application's connection, whose own commits `data_version` ignores."""

    def __init__(self, connection: Connection) -> None:
        self._db = RawConnection(connection)

    def poll(self, synced: SyncedFilter, window: float) -> float:
        read_log(self._db, synced, POLL_LIMIT)
        return 0.0

    def close(self, *, is_idle: bool) -> None:
        self._db.close()


class FileReader:
    def __init__(self, connection: Connection) -> None:
        self._db = db = RawConnection(connection)
        self._pooled = pooled(connection)
        self._path = os.fsencode(db.path())
        self._usual_timeout = int(db.value("PRAGMA busy_timeout"))
        db.rows("PRAGMA busy_timeout = 0")
        self._file = identity(self._path)
        self._last: tuple[int, ...] = ()  # the data version, then the file's status
        self._read_since: set[LogPosition] = set()  # positions known to be at their log's end

    def poll(self, synced: SyncedFilter, window: float) -> float:
        try:
            ((version,),) = self._db.rows("PRAGMA data_version")
            status = os.stat(self._path)
            now = (version, status.st_ctime_ns, status.st_ino, status.st_dev)
            if now != self._last:
                unnoticed = self._last and version == self._last[0]  # SQLite's cache may be stale
                if unnoticed or (status.st_dev, status.st_ino) != self._file:
                    raise Reconnect
                self._read_since.clear()
                self._last = now
            if synced.position not in self._read_since:
                if synced.position.file != self._file:
                    self._file = self._last = ()  # perhaps as this connection was opening
                    raise LogBroken("the database file was replaced")
                read_log(self._db, synced, POLL_LIMIT)
                self._read_since.add(synced.position)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
                raise Busy from None
            raise
        return 0.0

    def close(self, *, is_idle: bool) -> None:
        """Another statement also ends one that was cut short, and frees its lock."""
        try:
            self._db.rows(f"PRAGMA busy_timeout = {self._usual_timeout}")
        except sqlite3.ProgrammingError:  # check_same_thread lets no other thread close it
            leave_to_the_collector(self._pooled)
