"""What an engine's guards share. It is kept on the engine's dialect, so it ends with the engine."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy import Engine

T = TypeVar("T")


def for_engine(engine: Engine, name: str, make: Callable[[], T]) -> T:
    """One for each engine and name, for as long as the engine lives."""
    state: dict[str, Any] = vars(engine.dialect)
    key = f"_bloomguard_{name}"
    found: T = state[key] if key in state else state.setdefault(key, make())
    return found


def while_in_use(engine: Engine, name: str, make: Callable[[], T]) -> T:
    """One for each engine and name, for as long as a guard holds it."""
    shared: weakref.WeakValueDictionary[str, Any]
    shared = for_engine(engine, "in_use", weakref.WeakValueDictionary)
    found: T = shared.get(name) or shared.setdefault(name, make())
    return found
