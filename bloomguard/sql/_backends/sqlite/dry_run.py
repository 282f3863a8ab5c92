"""Judges a key on SQLite. It only reads."""

from typing import Any

from sqlalchemy import Connection

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.sqlite import schema
from bloomguard.sql._backends.sqlite.raw import RawConnection


def needs_sql(backend: Any, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
    db = RawConnection(connection)
    with db.transaction():
        return bool(backend.needing_triggers(db, [spec]))


def refusal(connection: Connection, spec: KeySpec) -> str | None:
    try:
        schema.judge(RawConnection(connection), spec)
    except InstallError as error:
        return str(error)
    return None
