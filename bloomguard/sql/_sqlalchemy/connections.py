"""The inside of an Engine, its pool and its connections."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    Connection,
    Engine,
    event,
)
from sqlalchemy.pool import PoolProxiedConnection
from sqlalchemy.pool.base import _ConnectionFairy, _ConnectionRecord


def pooled(connection: Connection) -> PoolProxiedConnection:
    """`connection.connection`, without counting as handing it out."""
    return connection._dbapi_connection or connection.connection


def pool_info(connection: Connection) -> dict[Any, Any] | None:
    """`connection.info`, or None if it is lost, or is the one that initialises the dialect."""
    held = connection._dbapi_connection
    return held.info if isinstance(held, _ConnectionFairy) else None


def root_engine(engine: Engine) -> Engine:
    """The one that `execution_options` made this from, or else itself."""
    while hasattr(engine, "_proxied"):
        engine = engine._proxied
    return engine


def initialise_dialect(engine: Engine) -> None:
    """Make the engine's first connection, under the pool's lock but without a slot in it."""
    _ConnectionRecord(engine.pool).close()


def listen_for_dispose(engine: Engine, listener: Callable[[Engine], None]) -> None:
    """Without the cost that an engine's listeners put on each of its statements."""
    had_events = vars(engine).get("_has_events", False)
    event.listen(engine, "engine_disposed", listener)
    if not had_events:
        vars(engine).pop("_has_events", None)


def never_clean_up(connection: Connection) -> None:
    """2.1 would roll it back at exit, though it may be another thread's or another process's.

    Until then it would also keep the engine from being collected.
    """
    if finalizer := getattr(pooled(connection), "_finalizer", None):
        finalizer.detach()


def release_without_rollback(connection: PoolProxiedConnection) -> None:
    connection._close_special(transaction_reset=True)
