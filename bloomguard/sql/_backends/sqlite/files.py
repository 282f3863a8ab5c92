"""Which file each SQLite connection has open: after a replacement, old ones keep the old file."""

import contextlib
import os
import sys
from typing import Any

from sqlalchemy import Connection, Engine, event

from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.watch import Difference, EngineWatch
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
            self._watch.differences.add(self._difference)

    def may_have_open(self, connection: Connection, file: tuple[int, ...]) -> bool:
        return len(self._seen) < 2 or pooled(connection).info.get(_INFO_KEY) == file

    def _on_checkout(self, driver_connection: Any, entry: Any, proxy: Any) -> None:
        self._watch.driver_begins = getattr(entry.driver_connection, "in_transaction", True)

    def _on_connect(self, driver_connection: Any, entry: Any) -> None:
        with (
            contextlib.suppress(Exception),
            contextlib.closing(driver_connection.cursor()) as cursor,
        ):
            cursor.execute("PRAGMA database_list")
            self.path = cursor.fetchall()[0][2]
            entry.info[_INFO_KEY] = identity(self.path)
            self._note(entry.info[_INFO_KEY])
