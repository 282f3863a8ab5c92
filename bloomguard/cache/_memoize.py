"""Keeps a function's results in a cache."""

import functools
import inspect
import io
import pickle
from collections.abc import Callable, Collection
from typing import Any

from bloomguard.cache._keys import Key

_MISSING = object()


def memoized(
    function: Callable[..., Any],
    name: str | None,
    ignore: Collection[int | str],
    get: Callable[[Key, object], Any],
    put: Callable[[Key, Any], object],
) -> Any:
    if name is None and getattr(function, "__name__", "<lambda>") == "<lambda>":
        raise TypeError("this function has no name of its own: give memoize a name=")
    name = f"{function.__module__}.{function.__qualname__}" if name is None else name

    def key_of(*args: Any, **kwargs: Any) -> Key:
        given: list[tuple[int | str, Any]] = [*enumerate(args), *sorted(kwargs.items())]
        return (name, *((place, _as_key(one)) for place, one in given if place not in ignore))

    def call(*args: Any, **kwargs: Any) -> Any:
        if (result := get(key := key_of(*args, **kwargs), _MISSING)) is _MISSING:
            put(key, result := function(*args, **kwargs))
        return result

    async def call_and_await(*args: Any, **kwargs: Any) -> Any:
        if (result := get(key := key_of(*args, **kwargs), _MISSING)) is _MISSING:
            put(key, result := await function(*args, **kwargs))
        return result

    wrapper: Any = call_and_await if inspect.iscoroutinefunction(function) else call
    functools.update_wrapper(wrapper, function)
    wrapper.__cache_key__ = key_of
    return wrapper


def _as_key(argument: Any) -> Key:
    if type(argument) in (str, bytes, int):
        return argument  # type: ignore[no-any-return]
    if type(argument) is tuple:
        return ("tuple", *map(_as_key, argument))
    pickled = io.BytesIO()
    pickler = pickle.Pickler(pickled, protocol=4)
    pickler.fast = True  # or the bytes would depend on which of its parts are the same object
    try:
        pickler.dump(argument)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        kind = type(argument).__name__
        error.add_note(f"memoize cannot make a key of this {kind}: leave it out with ignore=")
        raise
    return ("pickle", pickled.getvalue())
