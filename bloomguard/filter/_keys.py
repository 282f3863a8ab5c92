"""Turns a key into the bytes that are hashed. Saved filters depend on every rule here."""

import numbers
from typing import TypeAlias
from uuid import UUID

Key: TypeAlias = "bytes | bytearray | memoryview | str | int | UUID | tuple[Key, ...]"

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
    if not isinstance(key, numbers.Number):  # NumPy's floats would pass as bytes-like
        try:
            return BYTES_SALT, memoryview(key).tobytes()  # type: ignore[arg-type]
        except TypeError:
            pass
    raise TypeError(
        f"unsupported key type {type(key).__name__}: "
        "a key is bytes-like, str, int, UUID or a tuple of these"
    )


def _encode_part(part: object) -> bytes:
    salt, data = encode_key(part)
    return salt.to_bytes(4, "little") + len(data).to_bytes(8, "little") + data


def check_many(keys: object) -> None:
    """Refuse one key where many are expected: iterating it would silently use its letters."""
    if isinstance(keys, str | bytes | bytearray | memoryview):
        raise TypeError(f"expected an iterable of keys, not one {type(keys).__name__} key")
