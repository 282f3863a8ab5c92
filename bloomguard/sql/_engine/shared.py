"""What an engine's guards share."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy import Engine

from bloomguard.sql._sqlalchemy.connections import root_engine

T = TypeVar("T")


def for_engine(engine: Engine, name: str, make: Callable[[], T]) -> T:
    """One for each engine and name, for as long as the engine lives."""
    state: dict[str, Any] = vars(root_engine(engine))
    key = f"_bloomguard_{name}"
    found: T = state[key] if key in state else state.setdefault(key, make())
    return found


def while_in_use(engine: Engine, name: str, make: Callable[[], T]) -> T:
    """One for each engine and name, for as long as a guard holds it."""
    shared: weakref.WeakValueDictionary[str, Any]
    shared = for_engine(engine, "in_use", weakref.WeakValueDictionary)
    found: T = shared.get(name) or shared.setdefault(name, make())
    return found
