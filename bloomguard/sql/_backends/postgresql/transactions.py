"""Our own transactions on PostgreSQL, and its errors."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Executable
from sqlalchemy.exc import DBAPIError

from bloomguard.sql._backends.base import CHUNK
from bloomguard.sql._backends.signals import Busy

REFUSED = "BG001"  # our own code, for a key that cannot be guarded
NOT_ALLOWED = "42501"
READ_ONLY = "25006"
CHANGED_MEANWHILE = ("42P01", "42703", "42883", "3F000")  # a table, column, function or schema
_CONTENDED = ("55P03", "40P01", "40001")  # lock timeout, deadlock, lost a race
_UNLIMITED = "'statement_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout'"


@contextlib.contextmanager
def transaction(
    connection: Connection, level: str = "READ COMMITTED", *, lock: str = ""
) -> Iterator[None]:
    """It gives way to others by raising Busy, well before one could be a deadlock's victim.

    Settings are local to it, because a pooler may hand the session to someone else.
    """
    try:
        with connection.execution_options(isolation_level=level).begin():
            connection.exec_driver_sql("SET LOCAL lock_timeout = '200ms'")
            if lock:
                run_verbatim(connection, f"LOCK TABLE {lock} IN ACCESS SHARE MODE")
            connection.exec_driver_sql(
                f"SELECT set_config(name, '0', true) FROM unnest(ARRAY[{_UNLIMITED}]) name "
                "WHERE current_setting(name, true) <> '0'"
            )
            yield
    except DBAPIError as error:
        if sqlstate(error) in _CONTENDED:
            raise Busy from error
        raise


def run_verbatim(connection: Connection, sql: str) -> Any:
    return connection.exec_driver_sql(sql, execution_options={"no_parameters": True})


def stream(connection: Connection, query: Executable) -> Iterator[Sequence[Any]]:
    """Its first column, in chunks."""
    with connection.execute(query, execution_options={"yield_per": CHUNK}) as result:
        yield from result.scalars().partitions(CHUNK)


def sqlstate(error: BaseException) -> str | None:
    error = getattr(error, "orig", None) or error
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)


def message(error: DBAPIError) -> str:
    return str(error.orig).splitlines()[0].split(">: ")[-1]  # asyncpg's starts with its class
