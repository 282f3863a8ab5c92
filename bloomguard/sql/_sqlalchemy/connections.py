"""The inside of an Engine, its pool and its connections."""

import collections
import gc
from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import (
    Connection,
    Dialect,
    Engine,
    Executable,
    Pool,
    QueuePool,
    Result,
    event,
)
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection
from sqlalchemy.pool import base as pool_base
from sqlalchemy.pool.base import _ConnectionFairy, _ConnectionRecord

from bloomguard._runtime import green
from bloomguard._runtime.waiting import SharedLock, sleep
from bloomguard.sql._sqlalchemy.results import Decision, Parameters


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


def creator_of(engine: Engine) -> object:
    return engine.pool._creator


def has_own_creator(engine: Engine) -> bool:
    """Whether the application makes the driver's connections, rather than SQLAlchemy."""
    made_in = getattr(creator_of(engine), "__module__", None)
    return made_in != "sqlalchemy.engine.create" or bool(engine.dialect.dispatch.do_connect)


def call_creator(pool: Pool) -> ConnectionPoolEntry:
    """A connection that no `connect` listener has seen. It takes no slot in the pool."""
    entry = _ConnectionRecord(pool, connect=False)
    entry.dbapi_connection = pool._invoke_creator(entry)
    return entry


def on_creation(pool: Pool, note: Callable[[ConnectionPoolEntry], None]) -> None:
    """Call `note` with each new connection, ahead of every listener."""
    create = pool._invoke_creator

    def create_and_note(entry: _ConnectionRecord) -> Any:
        entry.finalize_callback = collections.deque()  # a new entry cannot be closed without it
        entry.dbapi_connection = create(entry)
        note(entry)
        return entry.dbapi_connection

    pool._invoke_creator = create_and_note  # type: ignore[assignment]


def reset_options(connection: Any) -> None:
    """Undo `execution_options` now, and not as the connection is released."""
    resets = connection._connection_record.finalize_callback
    while resets:
        resets.pop()(connection.dbapi_connection)


def logger_names(engine: Engine) -> list[str]:
    """Under `echo`, a logger is wrapped."""
    loggers: list[Any] = [engine.logger, engine.pool.logger]
    return [getattr(one, "logger", one).name for one in loggers]


def is_initialised(dialect: Dialect) -> bool:
    """By what the first connection sets late, since it may be under way or have failed."""
    return hasattr(dialect, "default_isolation_level")


def initialise_dialect(engine: Engine) -> object:
    """Make the engine's first connection, under the pool's lock but without a slot in it.

    Returns the driver's connection, closed.
    """
    pool = engine.pool
    if green.has_gevent() and not engine.dialect.is_async:
        listeners: Any = pool.dispatch.connect.for_modify(pool.dispatch)
        while getattr(lock := listeners._exec_once_mutex, "locked", bool)():
            sleep(0.005, switch=True)  # a greenlet is making it
        if not isinstance(lock, SharedLock):
            listeners._exec_once_mutex = SharedLock()
    first: Any = _ConnectionRecord(pool)
    try:
        first.dbapi_connection.rollback()  # what a listener has begun, since it may only be lent
        return first.driver_connection
    finally:
        first.close()


def listen_for_dispose(engine: Engine, listener: Callable[[Engine], None]) -> None:
    """Without the cost that an engine's listeners put on each of its statements."""
    had_events = vars(engine).get("_has_events", False)
    event.listen(engine, "engine_disposed", listener)
    if not had_events:
        vars(engine).pop("_has_events", None)


def listen_beside_other_threads(pool: Pool, name: str, listener: Callable[..., None]) -> None:
    """Those that are calling the listeners keep the old queue, which must not change under them."""
    listeners = getattr(pool.dispatch, name).for_modify(pool.dispatch)
    listeners.listeners = listeners.listeners.copy()
    event.listen(pool, name, listener)


def driver_connection_of(connection: Connection) -> Any:
    """The one that the pool's events name."""
    return getattr(connection._dbapi_connection, "dbapi_connection", None)


def entries_in_use(engine: Engine) -> list[ConnectionPoolEntry]:
    """No pool lists them, so the collector is asked, unless there are none."""
    pool, has_connected = engine.pool, engine.dialect.server_version_info is not None
    if not has_connected or (isinstance(pool, QueuePool) and not pool.checkedout()):
        return []
    entries = [one for one in gc.get_referrers(pool) if isinstance(one, _ConnectionRecord)]
    return [entry for entry in entries if entry.in_use and entry.dbapi_connection is not None]


def never_clean_up(connection: Connection) -> None:
    """2.1 would roll it back at exit, though it may be another thread's or another process's.

    Until then it would also keep the engine from being collected, as 2.0's registry would.
    """
    held: Any = pooled(connection)
    if finalizer := getattr(held, "_finalizer", None):
        finalizer.detach()
    elif records := getattr(pool_base, "_strong_ref_connection_records", None):
        records.pop(held._connection_record.fairy_ref, None)


def leave_to_the_collector(connection: Any) -> None:
    """Have its pool forget the driver's connection, without closing that."""
    connection.dbapi_connection = connection._connection_record.dbapi_connection = None


def release_without_rollback(connection: PoolProxiedConnection) -> None:
    connection._close_special(transaction_reset=True)


def is_streamed(context: Any) -> bool:
    return bool(getattr(context, "_is_server_side", False))


def begin_as_a_statement_would(connection: Connection) -> bool:
    """Autobegin. False if a statement would raise, or connect again."""
    outer, inner = connection._transaction, connection._nested_transaction
    block = connection._trans_context_manager
    if (
        connection._dbapi_connection is None
        or (outer and not outer.is_active)
        or (inner and not inner.is_active)
        or (block and not block._transaction_is_active())
    ):
        return False
    if outer is None:
        connection._autobegin()
    return True


def make_connections_of_class(engine: Engine, cls: type[Connection]) -> None:
    """Also those of the engines that `execution_options` makes from now on.

    An engine whose connections have a class that `cls` does not extend keeps that.
    """
    for one in (root_engine(engine), engine):
        if one._connection_cls is not cls and issubclass(cls, one._connection_cls):
            with_options: Any = type(
                "OptionEngine", (Engine._option_cls,), {"_connection_cls": cls}
            )
            with_options._option_cls = with_options
            one._connection_cls, one._option_cls = cls, with_options


def is_run_by_the_orm(options: Mapping[str, Any]) -> bool:
    return "_result_disable_adapt_to_context" in options


class AskingConnection(Connection):
    decide: Callable[..., Decision | None]  # given a statement, its parameters and its options

    def _execute_clauseelement(
        self, elem: Any, distilled_parameters: Any, execution_options: Any
    ) -> Any:
        inherited = super()._execute_clauseelement
        # A `before_execute` listener may change the statement.
        if not self.dispatch.before_execute and (
            decision := self.decide(elem, distilled_parameters, execution_options)
        ):

            def execute(statement: Executable, given: Parameters) -> Result[Any]:
                sets: Any = [given] if isinstance(given, Mapping) else given
                return inherited(statement, sets, execution_options)

            return decision.carry_out(execute, elem, distilled_parameters)
        return inherited(elem, distilled_parameters, execution_options)


def creation_listeners(table: Any) -> list[object]:
    return list(table.dispatch.after_create)
