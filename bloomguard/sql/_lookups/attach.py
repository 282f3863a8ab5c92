"""Connects judges to a Session class.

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
from bloomguard.sql._engine.watch import after_begin, before_commit
from bloomguard.sql._lookups.judge import ABSENT, NOT_JUDGED, LookupJudge
from bloomguard.sql._sqlalchemy.sessions import (
    EXECUTE,
    execute_shortcut,
    forget_bind,
    later_listeners,
    resume,
)

_GET_DEFAULTS = Session.get.__kwdefaults__ or {}


class Attachment:
    """One for each class, for good: removing a listener can fail another thread's query."""

    def __init__(self, cls: Any) -> None:
        # Weak, because a class may outlive many engines, as under an application factory.
        self.judges: tuple[weakref.ref[LookupJudge], ...] = ()
        event.listen(cls, "after_begin", after_begin, insert=True)
        event.listen(cls, "before_commit", before_commit)
        event.listen(cls, "do_orm_execute", self._on_execute)
        if EXECUTE not in vars(cls):  # so never on SQLAlchemy's own class
            cls._bloomguard_judged = False  # on a session: the next statement is a judged get's
            setattr(cls, EXECUTE, execute_shortcut(cls, self._decide))
            if "get" not in vars(cls):
                cls.get = _get_shortcut(cls, self)

    def _on_execute(self, state: ORMExecuteState) -> Result[Any] | None:
        statement, session = state.statement, state.session
        if not (self.judges and isinstance(statement, Select)):
            return None
        if not all(map(_is_ours, later_listeners(state))):  # they may change it
            wanted = any((judge := held()) and judge.recognises(statement) for held in self.judges)
            return resume(state, then=self._on_execute) if wanted else None
        options, binds = state.local_execution_options, state.bind_arguments
        decision = self._decide(session, statement, state.parameters, options, binds)
        if isinstance(decision, Result) or (decision is None and "get_bind" not in vars(session)):
            return decision
        try:
            result = resume(state)
        finally:
            forget_bind(session)
        if decision:
            decision(result)
        return result

    def _decide(self, session: Any, statement: Any, params: Any, options: Any, binds: Any) -> Any:
        if getattr(session, "_bloomguard_judged", False):
            session._bloomguard_judged = False
            return None
        decision = None
        if isinstance(statement, Select):
            for held in self.judges:
                if judge := held():
                    decision = (
                        judge.on_select(session, statement, params, options, binds) or decision
                    )
                    if isinstance(decision, Result):
                        break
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


def attach(judge: LookupJudge, engine: Engine, cls: type[Session]) -> None:
    """It stays attached while the class and the engine live, even if its guard is dropped."""
    with _changing:
        if cls not in _attachments:
            _attachments[cls] = Attachment(cls)
        _owners(engine).setdefault(cls, set()).add(judge)
        _attachments[cls].judges = (*_others(cls, judge), weakref.ref(judge))


def detach(judge: LookupJudge, engine: Engine, cls: type[Session]) -> None:
    with _changing:
        if cls in _attachments:
            _attachments[cls].judges = _others(cls, judge)
            _owners(engine).get(cls, set()).discard(judge)


def _owners(engine: Engine) -> weakref.WeakKeyDictionary[type[Session], set[LookupJudge]]:
    return for_engine(engine, "attached", weakref.WeakKeyDictionary)


def _others(cls: type[Session], judge: LookupJudge) -> tuple[weakref.ref[LookupJudge], ...]:
    return tuple(held for held in _attachments[cls].judges if held() not in (None, judge))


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
            for held in attachment.judges:
                verdict = (judge := held()) and judge.on_get(self, entity, ident)
                if verdict is ABSENT:
                    return None
                if verdict is NOT_JUDGED:
                    return inherited(entity, ident)
                if_no_rows = verdict or if_no_rows
            self._bloomguard_judged = True
            found = inherited(entity, ident)
        finally:
            self._bloomguard_judged = False
            if "get_bind" in self.__dict__:
                forget_bind(self)
        if found is None and callable(if_no_rows):
            if_no_rows()
        return found

    return get


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())


def _is_ours(listener: Any) -> bool:
    return isinstance(getattr(listener, "__self__", None), Attachment)
