"""Connects judges to a Session class.

The `do_orm_execute` listener is enough. But entering any listener costs a fifth of a small query,
so a class of the application's own also gets two shortcuts, used while nobody else is listening.
"""

import functools
import threading
import weakref
from typing import Any

from sqlalchemy import Result, Select, event
from sqlalchemy.orm import ORMExecuteState, Session, scoped_session, sessionmaker

from bloomguard.sql._engine.watch import after_begin, before_commit
from bloomguard.sql._lookups.judge import ABSENT, NOT_JUDGED, PASSED, LookupJudge
from bloomguard.sql._sqlalchemy.sessions import EXECUTE, execute_shortcut, later_listeners, resume

_GET_DEFAULTS = Session.get.__kwdefaults__ or {}


class Attachment:
    """One for each class, for good: removing a listener can fail another thread's query."""

    def __init__(self, cls: Any) -> None:
        self.judges: tuple[LookupJudge, ...] = ()
        event.listen(cls, "after_begin", after_begin, insert=True)
        event.listen(cls, "before_commit", before_commit)
        event.listen(cls, "do_orm_execute", self._on_execute)
        if EXECUTE not in vars(cls):  # so never on SQLAlchemy's own class
            cls._bloomguard_judged = False  # on a session: the next statement is a judged get's
            setattr(cls, EXECUTE, execute_shortcut(cls, self._decide))
            if "get" not in vars(cls):
                cls.get = _get_shortcut(cls, self)

    def _on_execute(self, state: ORMExecuteState) -> Result[Any] | None:
        statement = state.statement
        if not (self.judges and isinstance(statement, Select)):
            return None
        if not all(map(_is_ours, later_listeners(state))):  # they may change it
            wanted = any(judge.recognises(statement) for judge in self.judges)
            return resume(state, then=self._on_execute) if wanted else None
        options, binds = state.local_execution_options, state.bind_arguments
        decision = self._decide(state.session, statement, state.parameters, options, binds)
        if decision is None or isinstance(decision, Result):
            return decision
        result = resume(state)
        decision(result)
        return result

    def _decide(self, session: Any, statement: Any, params: Any, options: Any, binds: Any) -> Any:
        if getattr(session, "_bloomguard_judged", False):
            session._bloomguard_judged = False
            return None
        decision = None
        if isinstance(statement, Select):
            for judge in self.judges:
                decision = judge.on_select(session, statement, params, options, binds) or decision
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


def attach(judge: LookupJudge, cls: type[Session]) -> None:
    with _changing:
        if cls not in _attachments:
            _attachments[cls] = Attachment(cls)
        if judge not in _attachments[cls].judges:
            _attachments[cls].judges += (judge,)


def detach(judge: LookupJudge, cls: type[Session]) -> None:
    with _changing:
        if attachment := _attachments.get(cls):
            attachment.judges = tuple(other for other in attachment.judges if other is not judge)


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
        passed = None
        for judge in attachment.judges:
            verdict, guarded = judge.on_get(self, entity, ident)
            if verdict is ABSENT:
                return None
            if verdict is NOT_JUDGED:
                return inherited(entity, ident)
            passed = guarded if verdict is PASSED else passed
        self._bloomguard_judged = True
        try:
            found = inherited(entity, ident)
        finally:
            self._bloomguard_judged = False
        if found is None and passed:
            passed.count_false_positive()
        return found

    return get


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())


def _is_ours(listener: Any) -> bool:
    return isinstance(getattr(listener, "__self__", None), Attachment)
