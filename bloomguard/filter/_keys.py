"""Turns a key into the bytes that are hashed. Saved filters depend on every rule here."""

import numbers
from collections.abc import Iterable
from typing import Any, SupportsIndex, TypeAlias
from uuid import UUID

from bloomguard.filter._numpy import is_numpy, unpacked

# To a type checker, NumPy's integers are SupportsIndex and not int.
Key: TypeAlias = (
    bytes | bytearray | memoryview | str | int | SupportsIndex | UUID | tuple["Key", ...]
)
"""The types that a filter takes as a key. A str is the same key as its UTF-8 bytes."""

# XORed into the seed, so that the same bytes from different kinds of key hash apart.
# kernel.h repeats the first two.
BYTES_SALT = 0x42595445
INT_SALT = 0x494E5447
UUID_SALT = 0x55554944
TUPLE_SALT = 0x5455504C


def encode_key(key: object) -> tuple[int, bytes]:
    """Return the salt for this kind of key, and its bytes. A str equals its UTF-8 bytes."""
    if isinstance(key, bytes):
        return BYTES_SALT, key
    if isinstance(key, str):
        return BYTES_SALT, str.encode(key, "utf-8", "surrogatepass")
    if isinstance(key, UUID):
        return UUID_SALT, key.bytes
    if isinstance(key, tuple):
        return TUPLE_SALT, b"".join(map(_encode_part, key))
    if isinstance(key, int | numbers.Integral):
        number = int(key)
        size = max(8, (number if number >= 0 else ~number).bit_length() // 8 + 1)
        return INT_SALT, number.to_bytes(size, "little", signed=True)
    return BYTES_SALT, _bytes_of(key)


def _bytes_of(key: Any) -> bytes:
    """An array or a NumPy scalar has bytes too, but they are not the values that its user means."""
    if isinstance(key, bytearray | memoryview):
        return bytes(key)
    try:
        view = None if is_numpy(key) else memoryview(key)
    except TypeError:
        view = None
    if view is not None and (view.itemsize == 1 or view.ndim == 0):
        return view.tobytes()
    if view is not None or (is_numpy(key) and key.ndim):
        advice = (
            "an array is not one key. Give its items to update() or contains_many(), "
            "or make one key of it with tuple() or tobytes()"
        )
    else:
        advice = "a key is bytes-like, str, int, UUID or a tuple of these"
    raise TypeError(f"unsupported key type {type(key).__name__}: {advice}")


def _encode_part(part: object) -> bytes:
    salt, data = encode_key(part)
    return salt.to_bytes(4, "little") + len(data).to_bytes(8, "little") + data


def check_many(keys: object) -> None:
    """Refuse one key where many are expected: iterating it would silently use its letters."""
    if isinstance(keys, str | bytes | bytearray | memoryview):
        raise TypeError(f"expected an iterable of keys, not one {type(keys).__name__} key")


def many_keys(keys: Iterable[Key]) -> Iterable[Key]:
    """What `update` and `contains_many` iterate over."""
    if type(keys) is list:  # a guard's short ones should not pay for the checks
        return keys
    check_many(keys)
    return unpacked(keys)  # type: ignore[no-any-return]
