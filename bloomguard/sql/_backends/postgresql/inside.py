"""Runs a statement of ours inside the application's transaction, which an error would abort."""

import contextlib
import re
from typing import Any

from sqlalchemy import Connection

from bloomguard._errors import BloomguardError
from bloomguard.sql._backends.postgresql.channels import with_percent_marks
from bloomguard.sql._backends.signals import Unreadable
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._sqlalchemy.connections import pooled
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_IDLE, _IN_TRANSACTION = 0, 2  # libpq's transaction status
_ANSWER = "SELECT pg_catalog.current_setting('bloomguard.answer')"


def is_in_transaction(connection: Connection) -> bool:
    """Raises Unreadable if it has failed, or is in the middle of a command."""
    driver: Any = pooled(connection).driver_connection
    if connection.dialect.driver == "asyncpg":  # which tells no more, but a failure is noticed
        return bool(driver.is_in_transaction())
    if (status := driver.info.transaction_status) not in (_IDLE, _IN_TRANSACTION):
        raise Unreadable
    return bool(status)


def ask(connection: Connection, value: str, parameters: tuple[str, ...], *, may_fail: bool) -> str:
    """The text of an expression that has $1 and so on.

    It may fail while the guard can be uninstalled under it, and then gets a savepoint.
    """
    # As hex, because a key that the client's encoding lacks would fail on its way out.
    value = f"pg_catalog.encode(pg_catalog.convert_to({value}, 'UTF8'), 'hex')"
    try:
        with DatabaseAttempt(connection.dialect):
            if may_fail:
                return bytes.fromhex(_in_savepoint(connection, value, parameters)).decode()
            is_numbered = connection.dialect.driver == "asyncpg"
            sql = f"SELECT {value if is_numbered else with_percent_marks(value)}"
            return bytes.fromhex(_through_cursor(connection, sql, parameters)).decode()
    except BaseException as interruption:
        connection.invalidate(interruption)  # as SQLAlchemy does: a reply may still be on its way
        raise
    raise Unreadable


def _in_savepoint(connection: Connection, value: str, parameters: tuple[str, ...]) -> str:
    """In one message, which can take no parameters. They are names and ids of our own."""
    literals = ["E'" + re.sub(r"['\\]", r"\g<0>\g<0>", one) + "'" for one in parameters]
    value = re.sub(r"\$(\d)", lambda number: literals[int(number[1]) - 1], value)
    keep = f"SELECT pg_catalog.set_config('bloomguard.answer', {value}, true)"
    with DatabaseAttempt(connection.dialect):
        return _run_then_answer(connection, f"SAVEPOINT bloomguard; {keep}; RELEASE bloomguard")
    _run_then_answer(connection, "ROLLBACK TO bloomguard; RELEASE bloomguard", then="SELECT ''")
    raise BloomguardError("the transaction's own keys cannot be read")


def _run_then_answer(connection: Connection, script: str, then: str = _ANSWER) -> str:
    """The drivers differ in which of a script's results they give."""
    dialect = connection.dialect
    driver: Any = pooled(connection).driver_connection
    if dialect.driver == "asyncpg":
        wait_in_greenlet(driver.execute(script))
        return _through_cursor(connection, then)
    if dialect.driver == "psycopg2":
        return _through_cursor(connection, f"{script}; {then}")
    wait: Any = wait_in_greenlet if dialect.is_async else lambda outcome: outcome
    cursor = wait(driver.execute(f"{script}; {then}", prepare=False))
    while cursor.nextset():
        pass
    return str(wait(cursor.fetchone())[0])


def _through_cursor(connection: Connection, sql: str, *parameters: Any) -> str:
    with contextlib.closing(pooled(connection).cursor()) as cursor:
        cursor.execute(sql, *parameters)
        return str(cursor.fetchall()[0][0])
