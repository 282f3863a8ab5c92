"""Connects hooks to a Session class.

The `do_orm_execute` listener is enough. But entering any listener costs a fifth of a small query,
so a class of the application's own also gets two shortcuts, used while nobody else is listening.
"""

import functools
import weakref
from typing import Any

from sqlalchemy import Result, Select, event
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from bloomguard.sql import _private, _watch
from bloomguard.sql._hook import ABSENT, NOT_JUDGED, PASSED, Hook

_GET_DEFAULTS = Session.get.__kwdefaults__ or {}

_hooks: weakref.WeakKeyDictionary[type[Session], list[Hook]] = weakref.WeakKeyDictionary()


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


def attach(hook: Hook, cls: type[Session]) -> None:
    hooks = _hooks.setdefault(cls, [])
    if hook in hooks:
        return
    if not hooks:
        event.listen(cls, "after_begin", _watch.after_begin, insert=True)
        event.listen(cls, "before_commit", _watch.before_commit)
        for name, make in _SHORTCUTS.items():
            if name not in vars(cls):  # so never on SQLAlchemy's own class
                shortcut = make(cls, hooks)
                shortcut.hooks = hooks
                setattr(cls, name, shortcut)
    hooks.append(hook)
    event.listen(cls, "do_orm_execute", hook.on_execute)


def detach(hook: Hook, cls: type[Session]) -> None:
    hooks = _hooks.get(cls, [])
    if hook not in hooks:
        return
    event.remove(cls, "do_orm_execute", hook.on_execute)
    hooks.remove(hook)
    if not hooks:
        event.remove(cls, "after_begin", _watch.after_begin)
        event.remove(cls, "before_commit", _watch.before_commit)
        for name in _SHORTCUTS:
            if getattr(vars(cls).get(name), "hooks", None) is hooks:
                delattr(cls, name)


def _get_shortcut(cls: Any, hooks: list[Hook]) -> Any:
    @functools.wraps(Session.get)
    def get(self: Any, entity: Any, ident: Any, **options: Any) -> Any:
        inherited = super(cls, self).get
        if (
            (options and not _are_defaults(options))
            or len(self.dispatch.do_orm_execute) != len(hooks)
            or getattr(inherited, "__func__", None) is not Session.get  # pass over no override
            or type(self).execute is not Session.execute
        ):
            return inherited(entity, ident, **options)
        passed = None
        for hook in hooks:
            verdict, slot = hook.on_get(self, entity, ident)
            if verdict is ABSENT:
                return None
            if verdict is NOT_JUDGED:
                return inherited(entity, ident)
            passed = slot if verdict is PASSED else passed
        self._bloomguard_judged = True
        try:
            found = inherited(entity, ident)
        finally:
            self._bloomguard_judged = False
        if found is None and passed:
            passed.count_false_positive()
        return found

    return get


def _execute_shortcut(cls: Any, hooks: list[Hook]) -> Any:
    def decide(session: Any, statement: Any, params: Any, options: Any, binds: Any) -> Any:
        if session._bloomguard_judged:
            session._bloomguard_judged = False
            return None
        decision = None
        if isinstance(statement, Select):
            for hook in hooks:
                decision = hook.on_select(session, statement, params, options, binds) or decision
                if isinstance(decision, Result):
                    break
        return decision

    cls._bloomguard_judged = False  # on a session: the next statement is that of a judged get()
    return _private.execute_shortcut(cls, hooks, decide)


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())


_SHORTCUTS = {"get": _get_shortcut, _private.EXECUTE: _execute_shortcut}
