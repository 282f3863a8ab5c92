"""The inside of a Session.

`session.new`, `identity_key` and the like are documented, but each costs as much as a whole skip.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import sqlalchemy
from sqlalchemy import (
    Connection,
    Executable,
    Result,
    util,
)
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction
from sqlalchemy.orm.session import SessionTransactionState
from sqlalchemy.sql.base import CompileState

from bloomguard.sql._sqlalchemy.statements import Rewritten

EXECUTE = "_execute_internal"  # the method behind execute, scalar and scalars
STAND_INS = "_bloomguard_stand_ins"
_CORE_AUTOFLUSHES = not sqlalchemy.__version__.startswith("2.0.")
_ACTIVE = SessionTransactionState.ACTIVE


class _NoListeners:
    _remaining_events = tuple


def execute_shortcut(cls: Any, decide: Callable[..., Any]) -> Any:
    """An EXECUTE that asks `decide` instead of the listener, while there is no other.

    `decide` gives a result, None, a Rewritten, or a function to show the real result to.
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
            inherited = super(cls, self)._execute_internal
            if type(decision) is Rewritten:
                inherited = functools.partial(_run_rewritten, decision, inherited)
            try:
                result = inherited(
                    statement,
                    params,
                    execution_options=execution_options,
                    bind_arguments=bind_arguments,
                    _parent_execute_state=_parent_execute_state,
                    _add_event=_add_event,
                    _scalar_result=_scalar_result and decision is None,
                )
            finally:
                if STAND_INS in self.__dict__:
                    drop_stand_ins(self)
            if decision is None:
                return result
            if callable(decision):
                decision(result)
        return result.scalar() if _scalar_result else result

    return execute


def _run_rewritten(rewritten: Rewritten, execute: Any, *original: Any, **options: Any) -> Any:
    return rewritten.run(functools.partial(execute, **options), *original)


def bind_for(session: Session, statement: Any, given: Mapping[str, Any] | None) -> Any:
    subject = statement._propagate_attrs.get("plugin_subject")
    if subject is None:
        return session.get_bind(**{"clause": statement, **(given or {})})
    if given:
        return session.get_bind(**{**given, "mapper": subject.mapper, "clause": statement})
    return session.get_bind(mapper=subject.mapper, clause=statement)


def _stand_in(session: Session, method: str, outcome: Any) -> None:
    """Answer the next call of a method that has been called ahead of the statement.

    Call `drop_stand_ins` after the statement.
    """
    own = vars(session)

    def once(*arguments: Any, **keywords: Any) -> Any:
        _restore(own, method, own[STAND_INS].pop(method))
        return outcome

    own.setdefault(STAND_INS, {}).setdefault(method, own.get(method))
    own[method] = once


def drop_stand_ins(session: Session) -> None:
    for method, replaced in vars(session).pop(STAND_INS, {}).items():
        _restore(vars(session), method, replaced)


def _restore(own: dict[str, Any], method: str, replaced: Any) -> None:
    del own[method]
    if replaced:
        own[method] = replaced


def remember_bind(session: Session, bind: Any) -> None:
    """The application's own `get_bind` may count calls, or pick another replica each time."""
    if getattr(session.get_bind, "__func__", None) is not Session.get_bind:
        _stand_in(session, "get_bind", bind)


def has_unflushed(session: Session) -> bool:
    return bool(session._new or session._deleted or session.identity_map._modified)


def flush_as_a_query_would(session: Session, statement: Any, options: Mapping[str, Any]) -> None:
    """And only once: a flush can leave new changes, which the query would not have seen."""
    if statement._propagate_attrs.get("compile_state_plugin") == "orm":
        orm: Any = CompileState._get_plugin_class_for_plugin(statement, "orm")
        orm.orm_pre_session_exec(session, statement, None, util.immutabledict(options), {}, False)
    elif _CORE_AUTOFLUSHES:
        session._autoflush()
    if session.autoflush:
        _stand_in(session, "_autoflush", None)


def merged_options(session: Session, statement: Any, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The execution options in force, but for those of the engine and the connection."""
    of_session = getattr(session, "execution_options", None)  # 2.1 only
    of_statement = statement.get_execution_options()
    if not (given or of_session or of_statement):
        return given
    merged = {**(of_session or {}), **of_statement, **given}
    if getattr(given.get("_sa_orm_load_options"), "_yield_per", None):  # as Query sets it
        merged["yield_per"] = True
    return merged


def is_in_identity_map(session: Session, mapper: Any, identity: tuple[Any, ...]) -> bool:
    return (mapper._identity_class, identity, None) in session.identity_map._dict


def later_listeners(state: ORMExecuteState) -> list[Any]:
    return state._remaining_events()


def resume(
    state: ORMExecuteState, parameters: Any, then: Callable[..., Any] | None = None
) -> Result[Any]:
    """Run the later listeners, `then` after them, and the statement if none of them answers.

    `invoke_statement` would hand `get_bind` an argument that many overrides do not accept.
    """
    if then:
        state._events_todo.append(then)
    statement: Executable = state.statement
    result: Result[Any] = state.session._execute_internal(
        statement,
        parameters,
        execution_options=state.local_execution_options,
        bind_arguments=state.bind_arguments,
        _parent_execute_state=state,
    )
    return result


def begin_as_a_query_would(session: Session) -> str | None:
    """Autobegin, without a connection. Returns a doubt if a query would raise."""
    transaction = session._transaction or session._autobegin_t()
    block = session._trans_context_manager
    if transaction._state is not _ACTIVE or (block and not block._transaction_is_active()):
        return "failed_transaction"
    return None


def is_in_savepoint_or_flush(session: Session) -> bool:
    """Then `connections_of` may lack one that an outer transaction holds."""
    return session._transaction is not None and session._transaction._parent is not None


def connections_of(session: Session) -> Mapping[Any, tuple[Any, ...]]:
    """By bind, a tuple that starts with the transaction's connection."""
    return session._transaction._connections if session._transaction else {}


def connect(session: Session, bind: Any) -> Connection:
    """`session.connection`, without a call of `get_bind`."""
    return session._connection_for_bind(bind)


def was_opened_by(transaction: SessionTransaction, connection: Connection) -> bool:
    return not transaction.nested and transaction._connections[connection][-1]
