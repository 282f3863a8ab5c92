"""Sees an engine's statements, first rows and commits, at a fraction of the cost of listeners."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from sqlalchemy import Column, Connection
from sqlalchemy.engine import Dialect
from sqlalchemy.engine.cursor import _DEFAULT_FETCH, CursorFetchStrategy
from sqlalchemy.orm.mapperlib import _all_registries


class Observer(Protocol):
    """What these raise is dropped. `context` is SQLAlchemy's ExecutionContext."""

    def before_statement(self, context: Any) -> Any:
        """A note to be given back about this statement, or None to hear no more of it."""

    def after_statement(self, note: Any, seconds: float) -> None: ...

    def after_first_fetch(self, note: Any, context: Any, row: Any) -> None:
        """`row` is None if there are none. Never called for a result that is streamed."""

    def after_commit(self, pool_info: dict[Any, Any]) -> None: ...


class _FirstFetch(CursorFetchStrategy):
    __slots__ = ("note", "observer")

    note: Any
    observer: Observer

    def fetchone(self, result: Any, dbapi_cursor: Any, hard_close: bool = False) -> Any:
        row = _DEFAULT_FETCH.fetchone(result, dbapi_cursor, hard_close)
        self._tell(result, row)
        return row

    def fetchmany(self, result: Any, dbapi_cursor: Any, size: int | None = None) -> Any:
        rows = _DEFAULT_FETCH.fetchmany(result, dbapi_cursor, size)
        self._tell(result, rows[0] if rows else None)
        return rows

    def fetchall(self, result: Any, dbapi_cursor: Any) -> Any:
        rows = _DEFAULT_FETCH.fetchall(result, dbapi_cursor)
        self._tell(result, rows[0] if rows else None)
        return rows

    def _tell(self, result: Any, row: Any) -> None:
        note, self.note = self.note, None
        if note is not None:
            try:  # noqa: SIM105  # suppress() would cost as much as the rest
                self.observer.after_first_fetch(note, result.context, row)
            except Exception:
                pass


def is_observed(dialect: Dialect) -> bool:
    return hasattr(dialect.execution_ctx_cls, "_bloomguard_note")


def observe(dialect: Any, observer: Observer) -> Callable[[], None]:
    """Returns the function that ends it. Both are safe while other threads run statements."""
    plain, commit, clock = dialect.execution_ctx_cls, dialect.do_commit, time.perf_counter
    before = {name: vars(dialect).get(name) for name in ("execution_ctx_cls", "do_commit")}

    class Observed(plain):  # type: ignore[misc, valid-type]
        _bloomguard_note = None

        def pre_exec(self) -> None:
            plain.pre_exec(self)
            try:
                self._bloomguard_note = observer.before_statement(self)
            except Exception:
                return
            self._bloomguard_started = clock()

        def post_exec(self) -> None:
            plain.post_exec(self)
            if (note := self._bloomguard_note) is None:
                return
            try:
                observer.after_statement(note, clock() - self._bloomguard_started)
            except Exception:
                return
            streams = self._is_server_side or self.execution_options.get("stream_results")
            if self.cursor_fetch_strategy is _DEFAULT_FETCH and not streams:  # type: ignore[has-type]
                self.cursor_fetch_strategy = strategy = _FirstFetch()
                strategy.note, strategy.observer = note, observer

    def do_commit(pooled: Any) -> None:
        commit(pooled)
        with contextlib.suppress(Exception):
            observer.after_commit(pooled.info)

    def end() -> None:
        for name, value in before.items():
            if value is None:
                delattr(dialect, name)
            else:
                setattr(dialect, name, value)

    dialect.execution_ctx_cls, dialect.do_commit = Observed, do_commit
    return end


def shape_sent(context: Any) -> tuple[int, bool]:
    """Tells statements of different shapes apart, and keeps nothing of their text."""
    options = getattr(context.compiled.compile_state, "compile_options", None)
    return hash(context.compiled.string), getattr(options, "_for_refresh_state", False)


def values_sent(context: Any) -> Mapping[str, Any] | None:
    """The bound values by name. None if a list among them has been taken apart."""
    return None if context.compiled.post_compile_params else context.compiled_parameters[0]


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
