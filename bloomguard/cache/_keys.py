"""Turns a cache's keys into LMDB's, so that no two keys share one."""

import hashlib
from typing import TypeAlias

Key: TypeAlias = str | bytes | int | tuple["Key", ...]
"""The types that a cache takes as a key. It may have any length."""

LONGEST = 120  # characters or bytes; LMDB takes 511 bytes, and each key is stored up to three times


def encode(key: Key) -> bytes:
    """A short string is its UTF-8. Other keys start with a byte that UTF-8 never has."""
    if isinstance(key, str) and 0 < len(key) <= LONGEST:
        try:
            return key.encode()
        except UnicodeEncodeError:
            pass
    spelled = _spell(key)
    if len(spelled) <= LONGEST:
        return b"\xfe" + spelled
    return b"\xff" + hashlib.sha256(spelled).digest()


def _spell(key: Key) -> bytes:
    if isinstance(key, str):
        text = key.encode("utf-8", "surrogatepass")
        return b"s%d:%b" % (len(text), text)
    if isinstance(key, bytes):
        return b"b%d:%b" % (len(key), key)
    if isinstance(key, int):
        return b"i%x;" % key
    if isinstance(key, tuple):
        return b"(%b)" % b"".join(map(_spell, key))
    raise TypeError(f"a key must be a str, bytes, int or tuple of them, not {type(key).__name__}")
