"""Connections from the application's own `creator=`, which may only be lending them.

Each is looked at as the creator returns it, since SQLAlchemy's listeners can end its transaction.
"""

import contextlib
import inspect
from typing import Any

from sqlalchemy import Dialect, Engine
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection

from bloomguard._errors import BloomguardError, InstallError
from bloomguard._runtime.catching import or_none
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._sqlalchemy.connections import (
    call_creator,
    creator_of,
    has_own_creator,
    reset_options,
)
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_DRIVERS = "sqlite3 aiosqlite psycopg psycopg2 asyncpg pymysql MySQLdb _mysql aiomysql".split()
_BOUND_TO_A_LOOP = (
    "the engine's async_creator draws from an asyncpg pool, which the guard's thread cannot use: "
    "have it call asyncpg.connect(), and let SQLAlchemy do the pooling"
)
_ONLY_ONE = (
    "the engine's creator gives the same connection each time, and the guard needs one of its "
    "own: have it make a new one"
)


class InUseError(BloomguardError):
    def __init__(self) -> None:
        super().__init__(
            "the engine's creator lent a connection that is inside a transaction, which the guard "
            "will not end: commit first, or have the creator commit what it runs"
        )


class UnusableCreatorError(InstallError):
    """Trying it again could harm the application."""


def may_be_bound_to_a_loop(engine: Engine) -> bool:
    """Whether it has an `async_creator` that could draw from an asyncpg pool."""
    dialect = engine.dialect
    return (
        dialect.driver == "asyncpg" and has_own_creator(engine) and not dialect.dispatch.do_connect
    )


def creator_lends(engine: Engine) -> bool:
    """Whether closing one of its connections hands that back, and does not end it."""
    entry = call_creator(engine.pool)
    driver = entry.driver_connection
    if type(driver).__module__ == "asyncpg.pool":
        entry.close()
        raise UnusableCreatorError(_BOUND_TO_A_LOOP)
    is_pooled = _psycopg_pool_of(driver) is not None
    if not is_pooled and _is_the_only_one(engine, driver):
        raise UnusableCreatorError(_ONLY_ONE)
    entry.close()
    # psycopg_pool ends an old connection as it takes that back.
    return not free_its_slot(engine, driver) and (is_pooled or _is_open(driver))


def free_its_slot(engine: Engine, driver: Any) -> bool:
    """Tell a psycopg pool that closing has ended its connection. False if none needed that."""
    pool: Any = _psycopg_pool_of(driver) or getattr(creator_of(engine), "__self__", None)
    if hasattr(pool, "putconn") and not (getattr(pool, "close_returns", False) or _is_open(driver)):
        with DatabaseAttempt(engine.dialect), contextlib.suppress(ValueError):  # it has it back
            if inspect.isawaitable(putting := pool.putconn(driver)):
                wait_in_greenlet(putting)
            return True
    return False


def _psycopg_pool_of(driver: Any) -> Any:
    return getattr(driver, "_pool", None)


def _unwrapped(driver: Any) -> object:
    """What its `close` would close, since a wrapper may only pass that on."""
    return getattr(driver.close, "__self__", driver)


def _is_the_only_one(engine: Engine, driver: Any) -> bool:
    """A lender is not asked, since it may wait for the first connection to come back."""
    first = _unwrapped(driver)
    closer = next((one for one in type(first).__mro__ if "close" in vars(one)), object)
    if closer.__module__.partition(".")[0] not in _DRIVERS:
        return False
    with DatabaseAttempt(engine.dialect):
        entry = call_creator(engine.pool)
        if _unwrapped(second := entry.driver_connection) is first:
            return True
        entry.close()
        free_its_slot(engine, second)
    return False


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
            if autocommit and dialect.driver == "psycopg2":  # which has had the server forget these
                connection.set_session(level, connection.readonly, connection.deferrable)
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
