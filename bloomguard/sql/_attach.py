"""Connects hooks to a Session class, and gives that class a faster `get`."""

import functools
import weakref
from typing import Any

from sqlalchemy import event
from sqlalchemy.orm import Session, scoped_session, sessionmaker
from sqlalchemy.util import immutabledict

from bloomguard.sql import _watch
from bloomguard.sql._hook import ABSENT, ALREADY_ASKED, UNKNOWN, Hook

_ASKED: immutabledict[str, Any] = immutabledict({ALREADY_ASKED: True})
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
        # SQLAlchemy's own class is never patched, and neither is a get() of the application's.
        if cls is not Session and cls.get is Session.get:
            cls.get = _faster_get(cls, hooks)  # type: ignore[method-assign]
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
        if getattr(cls.__dict__.get("get"), "hooks", None) is hooks:
            del cls.get


def _faster_get(cls: type[Session], hooks: list[Hook]) -> Any:
    """Building the SELECT and entering the listener would cost more than all of a skip."""

    @functools.wraps(Session.get)
    def get(self: Session, entity: Any, ident: Any, **options: Any) -> Any:
        inherited = super(cls, self).get  # type: ignore[misc]
        if (
            (not options or _are_defaults(options))
            and len(self.dispatch.do_orm_execute) == len(hooks)  # nobody else is listening
            and inherited.__func__ is Session.get
            and type(self).execute is Session.execute
        ):
            for hook in hooks:
                if answer := hook.on_get(self, entity, ident):
                    verdict, slot = answer
                    if verdict is ABSENT:
                        return None
                    if verdict is UNKNOWN and len(hooks) > 1:
                        continue
                    found = inherited(entity, ident, execution_options=_ASKED)
                    if slot and found is None:
                        slot.count_false_positive()
                    return found
        return inherited(entity, ident, **options)

    get.hooks = hooks  # type: ignore[attr-defined]
    return get


def _are_defaults(options: dict[str, Any]) -> bool:
    """AsyncSession and get_one pass every argument on, set or not."""
    return all(_GET_DEFAULTS.get(name, ...) is value for name, value in options.items())
