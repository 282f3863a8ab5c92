"""SQLite without triggers."""

from typing import Any

from sqlalchemy import Connection

from bloomguard.sql._backends.key_spec import KeySpec, quote
from bloomguard.sql._backends.scanning import Scanning
from bloomguard.sql._backends.sqlite import schema
from bloomguard.sql._backends.sqlite.backend import SQLiteBackend
from bloomguard.sql._backends.sqlite.files import identity
from bloomguard.sql._backends.sqlite.poll import LogPosition
from bloomguard.sql._backends.sqlite.raw import RawConnection


class ScanningSQLite(Scanning, SQLiteBackend):
    def inspect(self, connection: Connection, spec: KeySpec) -> tuple[tuple[str, ...], Any, bool]:
        db = RawConnection(connection)
        return schema.judge(db, spec), LogPosition(identity(db.path()), 0, 0, 0), False

    def count_rows(self, connection: Connection, spec: KeySpec) -> int:
        return int(RawConnection(connection).value(f"SELECT count(*) FROM {quote(spec.table)}"))
