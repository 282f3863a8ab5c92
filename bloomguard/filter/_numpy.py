"""Turns NumPy's arrays and scalars into Python's values. NumPy is never imported here."""

import itertools
import sys
from collections.abc import Iterable
from typing import Any

_KEY_KINDS = "iuSU"  # dtypes: integers, bytes and text
_CHUNK = 4096


def is_numpy(value: object) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray | numpy.generic)


def unpacked(keys: Any) -> Any:
    """An array of keys as Python's, which hash much faster, a chunk at a time. Else `keys`."""
    if not (is_numpy(keys) and keys.ndim == 1 and keys.dtype.kind in _KEY_KINDS):
        return keys
    chunks = (keys[start : start + _CHUNK].tolist() for start in range(0, len(keys), _CHUNK))
    return itertools.chain.from_iterable(chunks)


def plain_values(values: Iterable[Any]) -> list[Any]:
    """The values for a database, whose driver may send a NumPy number as its raw bytes.

    A row of a two-dimensional or structured array becomes a tuple.
    """
    given: Any = values
    if is_numpy(given) and given.ndim == 2:
        given = map(tuple, given)
    listed = list(unpacked(given))
    if "numpy" not in sys.modules or set(map(type, listed)) <= {int, str, bytes}:
        return listed
    return list(map(_plain, listed))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value)) if any(map(is_numpy, value)) else value
    # Not dates: item() turns one in nanoseconds into a number.
    is_scalar = is_numpy(value) and value.ndim == 0 and value.dtype.kind not in "mM"
    return value.item() if is_scalar else value
