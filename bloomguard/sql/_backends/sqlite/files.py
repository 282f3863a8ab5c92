"""Which file each SQLite connection has open: after a replacement, old ones keep the old file."""

import contextlib
import os
import sqlite3
import sys

from sqlalchemy import Connection, Engine, event
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry

from bloomguard._runtime.catching import Attempt
from bloomguard.sql._engine.differences import Difference
from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._sqlalchemy.connections import pooled

_INFO_KEY = "bloomguard_file"


def identity(path: str | bytes) -> tuple[int, ...]:
    """Empty for a database in memory."""
    if not path:
        return ()
    status = os.stat(path)  # never open it: closing a descriptor drops SQLite's locks
    return status.st_dev, status.st_ino


class OpenFiles:
    """One for each engine."""

    def __init__(self, engine: Engine) -> None:
        self._watch = EngineWatch.of(engine)
        self.path = ""  # of the database, once a connection has shown it
        self._difference = Difference()
        self._seen: set[tuple[int, ...]] = set()
        event.listen(engine, "connect", self._on_connect)
        if sys.version_info >= (3, 12):  # where autocommit=False keeps a transaction open
            self._watch.driver_begins = True  # until a connection shows otherwise
            event.listen(engine, "checkout", self._on_checkout)

    @staticmethod
    def of(engine: Engine) -> "OpenFiles":
        return for_engine(engine, "files", lambda: OpenFiles(engine))

    def _note(self, file: tuple[int, ...]) -> None:
        self._seen.add(file)
        if len(self._seen) > 1:
            self._watch.differences.note(self._difference)

    def may_have_open(self, connection: Connection, file: object) -> bool:
        return len(self._seen) < 2 or pooled(connection).info.get(_INFO_KEY) == file

    def _on_checkout(
        self, driver_connection: object, entry: ConnectionPoolEntry, proxy: object
    ) -> None:
        self._watch.driver_begins = getattr(entry.driver_connection, "in_transaction", True)

    def _on_connect(self, driver_connection: DBAPIConnection, entry: ConnectionPoolEntry) -> None:
        with Attempt(sqlite3.Error), contextlib.closing(driver_connection.cursor()) as cursor:
            cursor.execute("PRAGMA database_list")
            self.path = cursor.fetchall()[0][2]
            entry.info[_INFO_KEY] = identity(self.path)
            self._note(entry.info[_INFO_KEY])
