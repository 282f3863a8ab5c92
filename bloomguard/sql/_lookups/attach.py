"""Connects a guard to a Session class.

The `do_orm_execute` listener is enough. But entering any listener costs a fifth of a small query,
so a class of the application's own also gets two shortcuts, used while nobody else is listening.
"""

import functools
import threading
import weakref
from typing import Any

from sqlalchemy import Engine, Result, Select, event
from sqlalchemy.orm import ORMExecuteState, Session, scoped_session, sessionmaker

from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.watch import after_begin
from bloomguard.sql._lookups.answers import NOT_JUDGED, Answerer
from bloomguard.sql._lookups.judge import ABSENT
from bloomguard.sql._lookups.statements.concerns import is_query
from bloomguard.sql._sqlalchemy.sessions import (
    EXECUTE,
    STAND_INS,
    drop_stand_ins,
    execute_shortcut,
    later_listeners,
    resume,
)
from bloomguard.sql._sqlalchemy.statements import Rewritten

_GET_DEFAULTS = Session.get.__kwdefaults__ or {}


class Attachment:
    """One for each class, for good: removing a listener can fail another thread's query."""

    def __init__(self, cls: Any) -> None:
        # Weak, because a class may outlive many engines, as under an application factory.
        self.answerers: tuple[weakref.ref[Answerer], ...] = ()
        event.listen(cls, "after_begin", after_begin, insert=True)
        event.listen(cls, "do_orm_execute", self._on_execute)
        if EXECUTE not in vars(cls):  # so never on SQLAlchemy's own class
            cls._bloomguard_judged = False  # on a session: the next statement is a judged get's
            setattr(cls, EXECUTE, execute_shortcut(cls, self._decide))
            if "get" not in vars(cls):
                cls.get = _get_shortcut(cls, self)

    def _on_execute(self, state: ORMExecuteState) -> Result[Any] | None:
        statement, session = state.statement, state.session
        if not (self.answerers and is_query(statement)):
            return None
        may_change = not all(map(_is_ours, later_listeners(state)))
        if may_change and any(
            (one := held()) and one.recognises(statement) for held in self.answerers
        ):
            return resume(state, state.parameters, then=self._on_execute)
        options, binds = state.local_execution_options, state.bind_arguments
        decision = self._decide(session, statement, state.parameters, options, binds)
        if isinstance(decision, Result) or (decision is None and STAND_INS not in vars(session)):
            return decision

        def execute(statement: Any, parameters: Any) -> Result[Any]:
            state.statement = statement
            return resume(state, parameters)

        try:
            if isinstance(decision, Rewritten):
                return decision.run(execute, statement, state.parameters)
            result = resume(state, state.parameters)
        finally:
            drop_stand_ins(session)
        if decision:
            decision(result)
        return result

    def _decide(self, session: Any, statement: Any, params: Any, options: Any, binds: Any) -> Any:
        if getattr(session, "_bloomguard_judged", False):
            session._bloomguard_judged = False
            return None
        decision = None
        if isinstance(statement, Select) or is_query(statement):
            try:
                for held in self.answerers:
                    if answerer := held():
                        answer = answerer.on_select(session, statement, params, options, binds)
                        if isinstance(answer, Result):
                            if STAND_INS in session.__dict__:
                                drop_stand_ins(session)
                            return answer
                        decision = answer or decision
                        runs = answer.statement if type(answer) is Rewritten else statement
                        answerer.just_judged = id(runs)
            except BaseException:
                drop_stand_ins(session)
                raise
        return decision


_attachments: weakref.WeakKeyDictionary[type[Session], Attachment] = weakref.WeakKeyDictionary()
_changing = threading.Lock()


def session_class(factory: object) -> type[Session]:
    if isinstance(factory, scoped_session):
        factory = factory.session_factory
    if isinstance(factory, sessionmaker):
        factory = factory.class_
    if isinstance(factory, type) and issubclass(factory, Session):
        return factory
    raise TypeError(
        f"expected a sessionmaker, scoped_session or Session class, not {type(factory).__name__}"
    )


def attach(answerer: Answerer, engine: Engine, cls: type[Session]) -> None:
    """It stays attached while the class and the engine live, even if its guard is dropped."""
    with _changing:
        if cls not in _attachments:
            _attachments[cls] = Attachment(cls)
        _owners(engine).setdefault(cls, set()).add(answerer)
        _attachments[cls].answerers = (*_others(cls, answerer), weakref.ref(answerer))


def detach(answerer: Answerer, engine: Engine, cls: type[Session]) -> None:
    with _changing:
        if cls in _attachments:
            _attachments[cls].answerers = _others(cls, answerer)
            _owners(engine).get(cls, set()).discard(answerer)


def is_attached(answerer: Answerer, cls: type[Session]) -> bool:
    return any(
        answerer in _owners(answerer.manager.engine).get(base, ()) for base in cls.__mro__[:-1]
    )


def _owners(engine: Engine) -> weakref.WeakKeyDictionary[type[Session], set[Answerer]]:
    return for_engine(engine, "attached", weakref.WeakKeyDictionary)


def _others(cls: type[Session], answerer: Answerer) -> tuple[weakref.ref[Answerer], ...]:
    return tuple(held for held in _attachments[cls].answerers if held() not in (None, answerer))


def _get_shortcut(cls: Any, attachment: Attachment) -> Any:
    @functools.wraps(Session.get)
    def get(self: Any, entity: Any, ident: Any, **options: Any) -> Any:
        inherited = super(cls, self).get
        if (
            (options and not _are_defaults(options))
            or len(self.dispatch.do_orm_execute) != 1
            or getattr(inherited, "__func__", None) is not Session.get  # pass over no override
            or type(self).execute is not Session.execute
        ):
            return inherited(entity, ident, **options)
        if_no_rows = None
        try:
            for held in attachment.answerers:
                verdict = (answerer := held()) and answerer.on_get(self, entity, ident)
                if verdict is ABSENT:
                    return None
                if verdict is NOT_JUDGED:
                    return inherited(entity, ident)
                if_no_rows = verdict or if_no_rows
            self._bloomguard_judged = True
            found = inherited(entity, ident)
        finally:
            self._bloomguard_judged = False
            if STAND_INS in self.__dict__:
                drop_stand_ins(self)
        if found is None and callable(if_no_rows):
            if_no_rows()
        return found

    return get


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())


def _is_ours(listener: Any) -> bool:
    return isinstance(getattr(listener, "__self__", None), Attachment)
