"""Notes what a connection does, at the least cost, since every statement of the engine pays it."""

import enum
import sys
import weakref
from collections.abc import Callable, Container
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import BindParameter, Connection, Insert
from sqlalchemy.engine import base
from sqlalchemy.pool import PoolProxiedConnection
from sqlalchemy.types import TypeEngine

from bloomguard._runtime.clock import tick

_ENGINE_MODULE = vars(base)
_INTERNALS = ("sqlalchemy.engine.", "sqlalchemy.dialects.")
_OTHER_NAMES_OF_A_KEY = ("rowid", "_rowid_", "oid")  # in SQLite


class TracedConnection(Connection):
    """Its `routine_` attributes are all that a routine statement changes."""

    routine_transaction: Callable[[], object] = type(None)  # the last to run one
    routine_tick = 0  # when that ran its first
    routine_write = False  # for its reader to reset

    def note_driver_access(self) -> None:
        """Someone other than SQLAlchemy is about to get the driver's connection."""

    @property
    def connection(self) -> PoolProxiedConnection:
        try:
            asker = sys._getframe(1).f_globals
        except ValueError:  # AsyncConnection asks from a greenlet of its own
            asker = {}
        # SQLAlchemy itself begins and commits through it.
        if asker is not _ENGINE_MODULE and not asker.get("__name__", "").startswith(_INTERNALS):
            self.note_driver_access()
        return self._dbapi_connection or super().connection

    @property
    def info(self) -> Any:
        return (self._dbapi_connection or super().connection).info


def statement_listener(
    routine: dict[str, bool], otherwise: Callable[[Any, object], None]
) -> Callable[..., None]:
    """For `do_execute` and its like. `routine` says of each such statement whether it writes.

    `otherwise` is given the execution context and the SQL of any other.
    """

    def on_statement(cursor: Any, sql: Any, parameters: Any, context: Any = None) -> None:
        if (
            type(sql) is not str
            or (writes := routine.get(sql)) is None
            or context is None  # this event has no parameters
            or not isinstance(connection := context.root_connection, TracedConnection)
            or (transaction := connection._transaction) is None  # a `begin` listener is running
            or (writes and context._is_server_side)
        ):
            return otherwise(context or parameters, sql)
        if writes:
            connection.routine_write = True
        if connection.routine_transaction() is not transaction:
            connection.routine_tick = tick()
            connection.routine_transaction = weakref.ref(transaction)

    return on_statement


class InsertedRows(NamedTuple):
    """The values that an INSERT sends as they are, by column name."""

    types: dict[str, TypeEngine[Any]]
    values: dict[str, list[object]]


def inserted_rows(context: Any, most: int, columns: Container[str]) -> InsertedRows | None:
    """None unless it is a plain `insert()` of few rows, as the ORM's are."""
    compiled = context.compiled
    statement = getattr(getattr(compiled, "compile_state", None), "statement", None)
    if not isinstance(statement, Insert) or len(rows := context.compiled_parameters) > most:
        return None
    if statement._multi_values or statement.select is not None or _may_be_rewritten(context):
        return None
    for column, given in (statement._values or {}).items():
        name = getattr(column, "key", column)
        if not (isinstance(given, BindParameter) and (given.unique or given.key == name)):
            return None  # then a parameter with a column's name need not be that column's value
    inserted = InsertedRows({}, {})
    for column in statement.table.columns:
        if column.name.lower() in _OTHER_NAMES_OF_A_KEY and column.name not in columns:
            return None
        bind = compiled.binds.get(column.key)
        if column.name in columns and bind is not None and bind._is_crud and column.key in rows[0]:
            inserted.types[column.name] = bind.type
            inserted.values[column.name] = [_frozen(row[column.key]) for row in rows]
    return inserted


def _may_be_rewritten(context: Any) -> bool:
    """SQLAlchemy wraps each listener but those that return the parameters to send."""
    listeners = context.root_connection.dispatch.before_cursor_execute
    return any(getattr(one, "__name__", "") != "wrap_before_cursor_execute" for one in listeners)


def _frozen(value: object) -> object:
    """It is read later, when the application may have changed it. None stands for any value."""
    if type(value) is bytearray or type(value) is memoryview:
        return bytes(value)
    return value if isinstance(value, int | str | bytes | UUID | enum.Enum) else None
