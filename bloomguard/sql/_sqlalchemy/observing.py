"""Sees an engine's statements, first rows and commits, at a fraction of the cost of listeners."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from sqlalchemy import Column, Connection
from sqlalchemy.engine import Dialect
from sqlalchemy.engine.cursor import _DEFAULT_FETCH, CursorFetchStrategy
from sqlalchemy.orm.mapper import _all_registries


class Timed(Protocol):
    lookups: int
    seconds: float


class Shape(CursorFetchStrategy):
    """The statements that were compiled alike. It is also how their first rows are fetched."""

    __slots__ = ("is_routine", "observer", "timed")

    observer: "Observer"
    timed: Sequence[Timed]  # each is told of every run
    is_routine: bool  # then the observer is not asked before each run

    def after_first_fetch(self, context: Any, row: Any) -> None:
        """`row` is None if there are none. It must not raise. Streamed results are not seen."""

    def fetchone(self, result: Any, dbapi_cursor: Any, hard_close: bool = False) -> Any:
        is_first = result.cursor_strategy is self  # iterating keeps calling this method
        if is_first:
            result.cursor_strategy = _DEFAULT_FETCH
        row = _DEFAULT_FETCH.fetchone(result, dbapi_cursor, hard_close)
        if is_first:
            self.after_first_fetch(result.context, row)
        return row

    def fetchmany(self, result: Any, dbapi_cursor: Any, size: int | None = None) -> Any:
        result.cursor_strategy = _DEFAULT_FETCH
        rows = _DEFAULT_FETCH.fetchmany(result, dbapi_cursor, size)
        self.after_first_fetch(result.context, rows[0] if rows else None)
        return rows

    def fetchall(self, result: Any, dbapi_cursor: Any) -> Any:
        try:  # as the default does, but without the cost of calling it
            rows = dbapi_cursor.fetchall()
            result._soft_close()
        except BaseException as error:
            self.handle_exception(result, dbapi_cursor, error)
        self.after_first_fetch(result.context, rows[0] if rows else None)
        return rows


class Observer(Protocol):
    """What these raise is dropped. `context` is SQLAlchemy's ExecutionContext."""

    def before_statement(self, context: Any, sql: Any, known: Any) -> Shape | None:
        """None for one that is not to be timed. `known` is the last answer for its like."""

    def after_commit(self, pool_info: dict[Any, Any]) -> None: ...


def is_observed(dialect: Dialect) -> bool:
    return "_bloomguard_observer" in vars(dialect)


def observe(dialect: Any, observer: Observer) -> Callable[[], None]:
    """Returns the function that ends it. Both are safe while other threads run statements."""
    commit = dialect.do_commit

    def do_commit(pooled: Any) -> None:
        commit(pooled)
        with contextlib.suppress(Exception):
            observer.after_commit(pooled.info)

    ours = {
        "do_execute": _timed(dialect.do_execute, observer),
        "do_executemany": _announced(dialect.do_executemany, observer),
        "do_execute_no_params": _announced(dialect.do_execute_no_params, observer),
        "do_commit": do_commit,
        "_bloomguard_observer": observer,
    }
    replaced = {name: vars(dialect)[name] for name in ours if name in vars(dialect)}
    for name, value in ours.items():
        setattr(dialect, name, value)

    def end() -> None:
        for name in ours:
            if name in replaced:
                setattr(dialect, name, replaced[name])
            else:
                delattr(dialect, name)

    return end


def _timed(execute: Callable[..., None], observer: Observer) -> Callable[..., None]:
    clock = time.perf_counter

    def timed(cursor: Any, statement: Any, parameters: Any, context: Any = None) -> None:
        try:
            shape = context.compiled._bloomguard_shape
        except AttributeError:
            shape = None
        if shape is None or not shape.is_routine or shape.observer is not observer:
            shape = _ask(observer, context, statement, shape)
            if shape is None:
                execute(cursor, statement, parameters, context)
                return
        started = clock()
        execute(cursor, statement, parameters, context)
        seconds = clock() - started
        for counts in shape.timed:
            counts.lookups += 1
            counts.seconds += seconds
        if not context._is_server_side and context.cursor_fetch_strategy is _DEFAULT_FETCH:
            context.cursor_fetch_strategy = shape

    return timed


def _announced(execute: Callable[..., None], observer: Observer) -> Callable[..., None]:
    """For the statements that cannot be lookups, but may write."""

    def announced(cursor: Any, statement: Any, *rest: Any, **keywords: Any) -> None:
        _ask(observer, keywords.get("context", rest[-1] if rest else None), statement, None)
        execute(cursor, statement, *rest, **keywords)

    return announced


def _ask(observer: Observer, context: Any, sql: Any, known: Shape | None) -> Shape | None:
    try:
        known = known if known and known.observer is observer else None
        if shape := observer.before_statement(context, sql, known):
            context.compiled._bloomguard_shape = shape
    except Exception:
        return None
    return shape


def is_built_select(context: Any) -> bool:
    """As opposed to one that was given as text."""
    return not context.is_text and getattr(context.invoked_statement, "is_select", False)


def shape_sent(context: Any) -> tuple[int, bool]:
    """Tells statements of different shapes apart, and keeps nothing of their text."""
    options = getattr(context.compiled.compile_state, "compile_options", None)
    return hash(context.compiled.string), getattr(options, "_for_refresh_state", False)


def has_lists(context: Any) -> bool:
    """Their values are taken apart before the statement is sent."""
    return bool(context.compiled.post_compile_params)


def commits_each_statement(connection: Connection) -> bool:
    return connection._is_autocommit_isolation()


def mapped_name(column: Column[Any]) -> str | None:
    """`User.email`, if a class maps the column."""
    names = [
        (mapper.inherits is not None, f"{mapper.class_.__name__}.{attribute.key}")
        for registry in _all_registries()
        for mapper in registry.mappers
        if mapper.local_table is column.table
        and (attribute := mapper._columntoproperty.get(column))
    ]
    return min(names)[1] if names else None
