"""Connects hooks to a Session class.

The `do_orm_execute` listener is enough. But entering any listener costs a fifth of a small query,
so a class of the application's own also gets two shortcuts, used while nobody else is listening.
"""

import functools
import weakref
from typing import Any

from sqlalchemy import Select, event
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from bloomguard.sql import _private, _watch
from bloomguard.sql._hook import ABSENT, PASSED, Hook, count_if_empty

_GET_DEFAULTS = Session.get.__kwdefaults__ or {}
_JUDGED = "_bloomguard_judged"  # on a session: its next statement is that of a judged get()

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
    def get(self: Session, entity: Any, ident: Any, **options: Any) -> Any:
        inherited = super(cls, self).get
        if (
            (not options or _are_defaults(options))
            and len(self.dispatch.do_orm_execute) == len(hooks)
            and getattr(inherited, "__func__", None) is Session.get  # no override is passed over
            and type(self).execute is Session.execute
        ):
            for hook in hooks:
                if judged := hook.on_get(self, entity, ident):
                    verdict, slot = judged
                    if verdict is ABSENT:
                        return None
                    if verdict is PASSED or len(hooks) == 1:
                        self.__dict__[_JUDGED] = True
                        try:
                            found = inherited(entity, ident)
                        finally:
                            self.__dict__.pop(_JUDGED, None)
                        if found is None and verdict is PASSED:
                            slot.count_false_positive()
                        return found
        return inherited(entity, ident, **options)

    return get


def _execute_shortcut(cls: Any, hooks: list[Hook]) -> Any:
    def execute(self: Session, statement: Any, params: Any = None, **call: Any) -> Any:
        inherited = getattr(super(cls, self), _private.EXECUTE)
        if len(self.dispatch.do_orm_execute) != len(hooks) or not _private.skip_listeners(call):
            return inherited(statement, params, **call)
        passed = None
        if isinstance(statement, Select) and not self.__dict__.pop(_JUDGED, False):
            options, bind_arguments = call.get("execution_options"), call.get("bind_arguments")
            for hook in hooks:
                outcome = hook.on_select(self, statement, params, options or {}, bind_arguments)
                if isinstance(outcome, tuple):
                    passed = outcome
                elif outcome is not None:
                    return outcome.scalar() if _private.take_scalar_flag(call) else outcome
        if passed is None:
            return inherited(statement, params, **call)
        scalar = _private.take_scalar_flag(call)
        result = count_if_empty(inherited(statement, params, **call), *passed)
        return result.scalar() if scalar else result

    return execute


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())


_SHORTCUTS = {"get": _get_shortcut, _private.EXECUTE: _execute_shortcut}
