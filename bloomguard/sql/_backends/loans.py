"""Connections from the application's own `creator=`, which may only be lending them.

Each is looked at as the creator returns it, since SQLAlchemy's listeners can end its transaction.
"""

import contextlib
from typing import Any

from sqlalchemy import Dialect, Engine
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection

from bloomguard._errors import BloomguardError, InstallError
from bloomguard._runtime.catching import or_none
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._sqlalchemy.connections import call_creator, has_own_creator, reset_options


class InUseError(BloomguardError):
    def __init__(self) -> None:
        super().__init__(
            "the engine's creator lent a connection that is inside a transaction, which the guard "
            "will not end: commit first, or have the creator commit what it runs"
        )


class BoundToLoopError(InstallError):
    def __init__(self) -> None:
        super().__init__(
            "the engine's async_creator draws from an asyncpg pool, which the guard's thread "
            "cannot use: have it call asyncpg.connect(), and let SQLAlchemy do the pooling"
        )


def may_be_bound_to_a_loop(engine: Engine) -> bool:
    """Whether it has an `async_creator` that could draw from an asyncpg pool."""
    dialect = engine.dialect
    return (
        dialect.driver == "asyncpg" and has_own_creator(engine) and not dialect.dispatch.do_connect
    )


def creator_lends(engine: Engine) -> bool:
    """Whether closing one of its connections hands that back, and does not end it."""
    with contextlib.closing(call_creator(engine.pool)) as entry:
        driver = entry.driver_connection
        if type(driver).__module__ == "asyncpg.pool":
            raise BoundToLoopError
        # psycopg_pool's, which closing does end once they are old.
        is_pooled = getattr(driver, "_pool", None) is not None
    return is_pooled or _is_open(driver)


def check_not_in_use(dialect: Dialect, entry: ConnectionPoolEntry) -> None:
    """Or else hand the connection back, and raise InUseError."""
    if _is_in_transaction(dialect, entry.dbapi_connection):
        entry.close()
        raise InUseError


class Loan:
    """Remembers how a connection came. SQLAlchemy would reset it to the dialect's defaults."""

    def __init__(self, dialect: Dialect, connection: Any) -> None:
        self._dialect, self._connection = dialect, connection
        self._driver = dialect.get_driver_connection(connection)
        self._came_with = self._settings()

    def restore(self, held: PoolProxiedConnection) -> None:
        dialect, connection = self._dialect, self._connection
        if not (held.is_valid and _is_open(self._driver)):
            return
        connection.rollback()
        reset_options(held)
        if self._settings() == self._came_with:
            return
        level, autocommit = self._came_with
        if dialect.name == "postgresql":
            if dialect.is_async:
                connection.set_isolation_level(level)
            else:
                connection.isolation_level = level
            connection.autocommit = autocommit
        else:
            dialect.set_isolation_level(connection, level)
            if autocommit:
                dialect.set_isolation_level(connection, "AUTOCOMMIT")

    def _settings(self) -> tuple[Any, bool]:
        """The isolation level and autocommit, if our transactions change them on the driver."""
        dialect = self._dialect
        if dialect.name == "sqlite" or dialect.driver == "asyncpg":
            return None, False
        if dialect.name == "postgresql":
            return self._driver.isolation_level, self._driver.autocommit
        return dialect.get_isolation_level(self._connection), self._driver.get_autocommit()


def _is_open(driver: Any) -> bool:
    """Each driver says so in its own way."""
    if hasattr(driver, "is_closed"):  # asyncpg
        return or_none(driver.is_closed) is not True
    if hasattr(driver, "closed"):
        return not driver.closed
    if hasattr(driver, "open"):
        return bool(driver.open)
    return or_none(lambda: driver.total_changes) is not None


def _is_in_transaction(dialect: Dialect, connection: Any) -> bool:
    driver = dialect.get_driver_connection(connection)
    if dialect.name == "sqlite":
        return bool(driver.in_transaction)
    if dialect.driver == "asyncpg":
        return bool(driver.is_in_transaction())
    if dialect.name == "postgresql":
        return bool(driver.info.transaction_status)
    # MySQL's drivers cannot tell, but the server refuses this statement inside a transaction.
    with DatabaseAttempt(dialect) as attempt, contextlib.closing(connection.cursor()) as cursor:
        cursor.execute("SET TRANSACTION READ WRITE")
        connection.rollback()  # or it would hold for the next transaction
    return attempt.error is not None
