"""The state of a driver's connection, which each driver tells in its own way."""

import contextlib
from typing import Any

from sqlalchemy import Connection

from bloomguard._runtime.catching import or_none
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._sqlalchemy.connections import pooled


def is_open(driver: Any) -> bool:
    if hasattr(driver, "is_closed"):  # asyncpg, whose pool's proxy raises once it is released
        return or_none(driver.is_closed) is not True
    if hasattr(driver, "closed"):
        return not driver.closed
    if hasattr(driver, "open"):
        return bool(driver.open)
    return or_none(lambda: driver.total_changes) is not None


def is_in_transaction(connection: Connection) -> bool:
    """One that began before SQLAlchemy got the connection counts too."""
    held, dialect = pooled(connection), connection.dialect
    driver: Any = held.driver_connection
    if dialect.name == "sqlite":
        return bool(driver.in_transaction)
    if dialect.driver == "asyncpg":
        return bool(driver.is_in_transaction())
    if dialect.name == "postgresql":
        return bool(driver.info.transaction_status)
    # MySQL's drivers cannot tell, but the server refuses this statement inside a transaction.
    with DatabaseAttempt(dialect) as attempt, contextlib.closing(held.cursor()) as cursor:
        cursor.execute("SET TRANSACTION READ WRITE")
    return attempt.error is not None
