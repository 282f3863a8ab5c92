"""Every use of a name that SQLAlchemy does not document. Tested on 2.0 and 2.1."""

import functools
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import (
    BinaryExpression,
    BindParameter,
    Connection,
    Engine,
    Executable,
    Result,
    Select,
    event,
    util,
)
from sqlalchemy.engine import Dialect
from sqlalchemy.engine.result import (
    ChunkedIteratorResult,
    IteratorResult,
    SimpleResultMetaData,
)
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction
from sqlalchemy.orm.session import SessionTransactionState
from sqlalchemy.pool import PoolProxiedConnection
from sqlalchemy.pool.base import _ConnectionRecord
from sqlalchemy.sql import operators
from sqlalchemy.util import concurrency

T = TypeVar("T")

# Statements


def cache_key(statement: Any) -> Any:
    """None if the statement is not cacheable."""
    return statement._generate_cache_key()


def shape_of(key: Any) -> tuple[Any, ...]:
    """A cache key without its values, but with where each comes from, which it leaves out."""
    return key[0], *[(bind.required, bind.callable is None) for bind in key[1]]


_BARE_SELECT = frozenset(["_propagate_attrs", "_raw_columns", "_label_style", "_where_criteria"])


def simple_key(statement: Any) -> tuple[tuple[Any, ...], Any] | None:
    """For `select(x).where(column == value)`: a key that is cheaper to make, and the value.

    The key is made of ids, so it is good only while one such statement is kept alive.
    """
    if statement.__dict__.keys() != _BARE_SELECT:
        return None
    selected, where = statement._raw_columns, statement._where_criteria
    if len(selected) != 1 or len(where) != 1 or type(test := where[0]) is not BinaryExpression:
        return None
    bind = test.right
    if test.operator is not operators.eq or type(bind) is not BindParameter:
        return None
    if bind.callable or bind.required or bind.expanding or bind.literal_execute:
        return None
    shape = (
        type(statement),
        id(statement._label_style),
        id(selected[0]),
        id(test.left),
        id(bind.type),
    )
    return shape, bind.value


def traversal_name(element: Any) -> str | None:
    """The kind of node, or None if the application has its own way to compile it."""
    return None if hasattr(element, "_compiler_dispatcher") else str(element.__visit_name__)


def is_refresh(statement: Any) -> bool:
    return getattr(statement._compile_options, "_for_refresh_state", False)


def has_outer_join(statement: Any) -> bool:
    """Whether the statement itself asks for one, as opposed to a loader option."""
    joins = any(flags["isouter"] or flags["full"] for *_, flags in statement._setup_joins)
    return joins or any(getattr(source, "isouter", False) for source in statement._from_obj)


@dataclass(frozen=True)
class Level:
    """One SELECT of a statement, as it is sent: after the ORM has added its own parts."""

    select: Select[Any]
    own_tables: frozenset[Any]  # without those that it correlates to
    outputs: tuple[Any, ...]  # the columns, ORDER BY and DISTINCT ON
    columns: tuple[Any, ...]
    grouped: bool
    limits: tuple[Any, ...]
    has_offset: bool
    locks: bool
    has_extras: bool  # prefixes, suffixes, hints


class _AnsweredResult(IteratorResult[Any]):
    """With what a Core statement's result has too."""

    returns_rows = True
    rowcount = -1


class Rendered:
    """A statement compiled once for all statements of its shape."""

    def __init__(self, statement: Any, key: Any, dialect: Dialect) -> None:
        plain: Any = dialect.statement_compiler
        compiler = _recording(plain)
        self._compiled = compiled = compiler(dialect, statement, cache_key=key)
        self.sql: str = compiled.string
        self.levels: dict[int, Level] = compiled.levels  # by the id() of the Select in the tree
        self.binds: dict[BindParameter[Any], str] = compiled.bind_names

    def name_of(self, bind: BindParameter[Any]) -> str:
        return self.binds[self._compiled.binds[bind.key]]

    def values(self, key: Any, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """The value of every bound parameter, for the statement with this cache key."""
        if len(key) > 2 and key[2]:  # 2.1 keeps the values of .params() here
            given = {**key[2], **(given or {})}
        values: dict[str, Any] = self._compiled.construct_params(given, key[1], False)
        return values

    def result_maker(self) -> Callable[[tuple[Any, ...]], Result[Any]]:
        """A function from rows to a result with the keys that the database's would have."""
        entities = getattr(self._compiled.compile_state, "_entities", None)
        if entities:
            columns = [(entity._label_name, entity._extra_entities) for entity in entities]
        else:
            columns = [(entry.keyname, entry.objects) for entry in self._compiled._result_columns]
        metadata = SimpleResultMetaData(
            [name for name, _ in columns], [also for _, also in columns]
        )
        return lambda rows: _AnsweredResult(metadata, iter(rows))


@functools.cache
def _recording(compiler: Any) -> Any:
    class Recording(compiler):  # type: ignore[misc]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            self.levels: dict[int, Level] = {}
            self._entered: list[Any] = []
            self._kept_alive: list[Any] = []  # or their ids could be used again
            super().__init__(*args, **kwargs)

        def visit_select(self, select: Any, **kwargs: Any) -> Any:
            self._entered.append(select)
            self._kept_alive.append(select)
            sql = super().visit_select(select, **kwargs)
            self._entered.pop()
            return sql

        def get_select_precolumns(self, final: Any, **kwargs: Any) -> Any:
            limits = (final._limit_clause, final._offset_clause, final._fetch_clause)
            extras = (final._prefixes, final._suffixes, final._hints, final._statement_hints)
            self.levels[id(self._entered[-1])] = Level(
                select=final,
                own_tables=frozenset(self.stack[-1]["asfrom_froms"]),
                outputs=(*final._raw_columns, *final._order_by_clauses, *final._distinct_on),
                columns=tuple(final._raw_columns),
                grouped=bool(final._group_by_clauses or final._having_criteria),
                limits=tuple(limit for limit in limits if limit is not None),
                has_offset=final._offset_clause is not None,
                locks=final._for_update_arg is not None,
                has_extras=any(extras),
            )
            return super().get_select_precolumns(final, **kwargs)

    return Recording


def no_rows_watcher(then: Callable[[], None], *, summary: bool) -> Callable[[Result[Any]], None]:
    """Makes an ORM result call `then` if it is empty; with `summary`, if it is 0 or False."""

    def watch(result: Result[Any]) -> None:
        if type(result) is ChunkedIteratorResult:
            result.iterator = _watched(result.iterator, then, summary)

    return watch


def _watched(rows: Iterator[Any], then: Callable[[], None], summary: bool) -> Iterator[Any]:
    for row in rows:
        if summary and not row[0]:
            then()
        yield row
        yield from rows
        return
    then()


# Sessions

EXECUTE = "_execute_internal"  # the method behind execute, scalar and scalars
_ACTIVE = SessionTransactionState.ACTIVE


class _NoListeners:
    _remaining_events = tuple


def execute_shortcut(cls: Any, decide: Callable[..., Any]) -> Any:
    """An EXECUTE that asks `decide` instead of the listener, while there is no other.

    `decide` gives a result, None, or a function to show the real result to.
    """

    def execute(
        self: Any,
        statement: Any,
        params: Any = None,
        *,
        execution_options: Any = util.EMPTY_DICT,
        bind_arguments: Any = None,
        _parent_execute_state: Any = None,
        _add_event: Any = None,
        _scalar_result: bool = False,
    ) -> Any:
        decision = None
        alone = len(self.dispatch.do_orm_execute) == 1
        if alone and not (_parent_execute_state or _add_event):
            _parent_execute_state = _NoListeners
            decision = decide(self, statement, params, execution_options, bind_arguments)
        if not isinstance(result := decision, Result):
            result = super(cls, self)._execute_internal(
                statement,
                params,
                execution_options=execution_options,
                bind_arguments=bind_arguments,
                _parent_execute_state=_parent_execute_state,
                _add_event=_add_event,
                _scalar_result=_scalar_result and decision is None,
            )
            if decision is None:
                return result
            decision(result)
        return result.scalar() if _scalar_result else result

    return execute


def bind_for(session: Session, statement: Any, given: Mapping[str, Any] | None) -> Any:
    subject = statement._propagate_attrs.get("plugin_subject")
    if subject is None:
        return session.get_bind(**{"clause": statement, **(given or {})})
    if given:
        return session.get_bind(**{**given, "mapper": subject.mapper, "clause": statement})
    return session.get_bind(mapper=subject.mapper, clause=statement)


def merged_options(session: Session, statement: Any, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The execution options in force, but for those of the engine and the connection."""
    of_session = getattr(session, "execution_options", None)  # 2.1 only
    if not (given or of_session or statement._execution_options):
        return given
    merged = {**(of_session or {}), **statement._execution_options, **given}
    if getattr(given.get("_sa_orm_load_options"), "_yield_per", None):  # as Query sets it
        merged["yield_per"] = True
    return merged


def is_in_identity_map(session: Session, mapper: Any, identity: tuple[Any, ...]) -> bool:
    return (mapper._identity_class, identity, None) in session.identity_map._dict


def later_listeners(state: ORMExecuteState) -> list[Any]:
    return state._remaining_events()


def resume(state: ORMExecuteState, then: Callable[..., Any] | None = None) -> Result[Any]:
    """Run the later listeners, `then` after them, and the statement if none of them answers.

    `invoke_statement` would hand `get_bind` an argument that many overrides do not accept.
    """
    if then:
        state._events_todo.append(then)
    statement: Executable = state.statement
    return state.session._execute_internal(
        statement,
        state.parameters,
        execution_options=state.local_execution_options,
        bind_arguments=state.bind_arguments,
        _parent_execute_state=state,
    )


def begin_as_a_query_would(session: Session) -> str | None:
    """Autobegin, without a connection. Returns a doubt if a query would do more, or raise."""
    if session._new or session._deleted or session.identity_map._modified:
        return "own_writes"  # it would flush them first
    transaction = session._transaction or session._autobegin_t()
    block = session._trans_context_manager
    if transaction._state is not _ACTIVE or (block and not block._transaction_is_active()):
        return "failed_transaction"
    return None if transaction._parent is None else "savepoint"


def connections_of(session: Session) -> Mapping[Any, tuple[Any, ...]]:
    """By bind, a tuple that starts with the transaction's connection."""
    return session._transaction._connections if session._transaction else {}


def was_opened_by(transaction: SessionTransaction, connection: Connection) -> bool:
    return not transaction.nested and transaction._connections[connection][-1]


# Connections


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


async def in_greenlet(work: Callable[[], T]) -> T:
    """Run blocking-style code whose async driver calls become awaits."""
    return await util.greenlet_spawn(work)


def wait_in_greenlet(awaitable: Awaitable[T]) -> T:
    return util.await_only(awaitable)


def is_in_greenlet() -> bool:
    return "greenlet" in sys.modules and concurrency.in_greenlet()
