"""The inside of an Engine, its pool and its connections."""

from collections.abc import Callable

from sqlalchemy import (
    Connection,
    Engine,
    event,
)
from sqlalchemy.pool import PoolProxiedConnection
from sqlalchemy.pool.base import _ConnectionRecord


def pooled(connection: Connection) -> PoolProxiedConnection:
    """`connection.connection`, without counting as handing it out."""
    return connection._dbapi_connection or connection.connection


def initialise_dialect(engine: Engine) -> None:
    """Make the engine's first connection, under the pool's lock but without a slot in it."""
    _ConnectionRecord(engine.pool).close()


def listen_for_dispose(engine: Engine, listener: Callable[[Engine], None]) -> None:
    """Without the cost that an engine's listeners put on each of its statements."""
    had_events = vars(engine).get("_has_events", False)
    event.listen(engine, "engine_disposed", listener)
    if not had_events:
        vars(engine).pop("_has_events", None)


def leave_alone_at_exit(connection: Connection) -> None:
    """2.1 would roll it back then, though it may be another thread's or another process's."""
    if finalizer := getattr(pooled(connection), "_finalizer", None):
        finalizer.atexit = False


def release_without_rollback(connection: PoolProxiedConnection) -> None:
    connection._close_special(transaction_reset=True)
