"""SQLite through its driver, without SQLAlchemy's costs and transactions."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection

from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._sqlalchemy.connections import pooled

_DIRECT = "bloomguard_sqlite3"

# Many keys as one value. The driver gives up the GIL for each row, so beside a busy thread a
# background one would get only a few hundred rows a second.
PACKED_KEYS = "group_concat('.' || hex(key), '') FILTER (WHERE key IS NOT NULL)"


def unpacked(keys: str | None) -> list[bytes]:
    return list(map(bytes.fromhex, keys.split(".")[1:])) if keys else []


def bypass_aiosqlite(connection: Connection) -> None:
    """Use the sqlite3 connection inside one of our own, if it allows other threads.

    Through aiosqlite's thread, a poll would cost more than the query that it saves.
    """
    held = pooled(connection)
    if isinstance(inner := getattr(held.driver_connection, "_conn", None), sqlite3.Connection):
        with contextlib.suppress(sqlite3.ProgrammingError):
            inner.cursor().close()
            held.info[_DIRECT] = inner


class RawConnection:
    """The driver's connection, with transactions left to the caller."""

    def __init__(self, connection: Connection) -> None:
        held = pooled(connection)
        direct = held.info.get(_DIRECT)
        self.driver: Any = direct or held.driver_connection
        self.new_cursor = (direct or held).cursor
        self._cursor = self.new_cursor()

    def rows(self, sql: str, parameters: Any = ()) -> Sequence[Any]:
        self._cursor.execute(sql, parameters)
        rows: Sequence[Any] = self._cursor.fetchall()
        return rows

    def value(self, sql: str, parameters: Any = ()) -> Any:
        rows = self.rows(sql, parameters)
        return rows[0][0] if rows else None

    def close(self) -> None:
        self._cursor.close()

    def path(self) -> str:
        """Empty for a database in memory."""
        return str(self.rows("PRAGMA database_list")[0][2])

    def has_table(self, name: str) -> bool:
        return bool(self.rows("SELECT 1 FROM main.sqlite_master WHERE name = ?", (name,)))

    def may_hold_snapshot(self) -> bool:
        """By a transaction, or by a result that is only partly fetched."""
        try:
            running = self.value("SELECT count(*) FROM sqlite_stmt WHERE busy")
        except sqlite3.OperationalError:  # not every build has that table
            return True
        return bool(self.driver.in_transaction or running > 1)

    @contextlib.contextmanager
    def transaction(self, mode: str = "DEFERRED") -> Iterator[None]:
        if self.driver.in_transaction:
            raise BloomguardError(
                "the shared connection is in a transaction: end it, and do not use autocommit=False"
            )
        self.rows(f"BEGIN {mode}")
        try:
            yield
            self.rows("COMMIT")
        finally:
            if self.driver.in_transaction:
                self.rows("ROLLBACK")

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            with self.transaction("IMMEDIATE"):
                yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_READONLY:
                raise
            raise InstallError(
                f"the database is read-only ({error}): use a connection that may write"
            ) from None
