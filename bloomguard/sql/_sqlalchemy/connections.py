"""The inside of an Engine, its pool and its connections."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import (
    Connection,
    Engine,
    Result,
    event,
)
from sqlalchemy.pool import PoolProxiedConnection
from sqlalchemy.pool import base as pool_base
from sqlalchemy.pool.base import _ConnectionFairy, _ConnectionRecord

from bloomguard.sql._sqlalchemy.statements import Rewritten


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

    Until then it would also keep the engine from being collected, as 2.0's registry would.
    """
    held: Any = pooled(connection)
    if finalizer := getattr(held, "_finalizer", None):
        finalizer.detach()
    elif records := getattr(pool_base, "_strong_ref_connection_records", None):
        records.pop(held._connection_record.fairy_ref, None)


def release_without_rollback(connection: PoolProxiedConnection) -> None:
    connection._close_special(transaction_reset=True)


def is_asked_by_sqlalchemy() -> bool:
    """Whether the caller's caller is SQLAlchemy, which begins and commits through the driver."""
    frame = sys._getframe(1).f_back
    module = frame.f_globals.get("__name__", "") if frame else ""
    return bool(module.startswith(("sqlalchemy.engine.", "sqlalchemy.dialects.")))


def is_streamed(context: Any) -> bool:
    return bool(getattr(context, "_is_server_side", False))


def begin_as_a_statement_would(connection: Connection) -> str | None:
    """Autobegin. Returns a doubt if a statement would raise, or connect again."""
    outer, inner = connection._transaction, connection._nested_transaction
    block = connection._trans_context_manager
    if (
        connection._dbapi_connection is None
        or (outer and not outer.is_active)
        or (inner and not inner.is_active)
        or (block and not block._transaction_is_active())
    ):
        return "failed_transaction"
    if outer is None:
        connection._autobegin()
    return None


def make_connections_of_class(engine: Engine, cls: type[Connection]) -> None:
    """Also those of the engines that `execution_options` makes from now on."""
    root = root_engine(engine)
    with_options: Any = type("OptionEngine", (Engine._option_cls,), {"_connection_cls": cls})
    with_options._option_cls = with_options
    for one in (root, engine):
        one._connection_cls, one._option_cls = cls, with_options


def is_run_by_the_orm(options: Mapping[str, Any]) -> bool:
    return "_result_disable_adapt_to_context" in options


class AskingConnection(Connection):
    def decide(self, statement: Any, parameters: Any, options: Any) -> Any:
        """A result, None, a Rewritten, or a function to show the real result to."""

    def _execute_clauseelement(
        self, elem: Any, distilled_parameters: Any, execution_options: Any
    ) -> Any:
        decision = None
        # A `before_execute` listener may change the statement.
        if len(distilled_parameters) < 2 and not self.dispatch.before_execute:
            parameters = distilled_parameters[0] if distilled_parameters else None
            decision = self.decide(elem, parameters, execution_options)
        if isinstance(decision, Result):
            return decision
        if isinstance(decision, Rewritten):
            inherited = super()._execute_clauseelement
            return decision.run(
                lambda one, given: inherited(one, [given] if given else [], execution_options),
                elem,
                parameters,
            )
        result = super()._execute_clauseelement(elem, distilled_parameters, execution_options)
        if decision:
            decision(result)
        return result
