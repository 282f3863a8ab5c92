"""Turns a bound value into a filter key, if the database is sure to compare it exactly.

A key is the text that the triggers log: an integer's digits, a UUID's canonical form, `\\x` and
the hex of bytes, or the text itself. A composite key joins its parts with the unit separator.
"""

import contextlib
import enum
import re
from collections.abc import Callable
from typing import Any
from uuid import UUID

from sqlalchemy import bindparam, types

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.kinds import name_and_details, with_details

SEPARATOR = "\x1f"

# Returns None for a value that only the database can judge.
Encoder = Callable[[Any], str | None]

_CANONICAL_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_NEVER_IN_A_NUMBER = re.compile(r"[a-df-z]")


def _integer(bits: int) -> Encoder:
    limit = 2 ** (bits - 1)  # the lowest is left out: SQLite may store it as a float

    def encode(value: Any) -> str | None:
        if type(value) is not int:
            return encode(int.__int__(value)) if _is_member(value, int) else None
        return str(value) if -limit < value < limit else None

    return encode


def _text(value: Any) -> str | None:
    if type(value) is not str:
        return _text(str.__str__(value)) if _is_member(value, str) else None
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            return None
    return None if "\0" in value else value


def _is_member(value: Any, mixed_in: type) -> bool:
    """Every driver sends the member of a StrEnum or IntEnum as its value."""
    return isinstance(value, enum.Enum) and isinstance(value, mixed_in)


def _padded(value: Any) -> str | None:
    return (text := _text(value)) and text.rstrip(" ")


def _word(value: Any) -> str | None:
    """Text in a SQLite column that converts whatever looks like a number."""
    return text if (text := _text(value)) and _NEVER_IN_A_NUMBER.search(text) else None


def _bytes(value: Any) -> str | None:
    return "\\x" + value.hex() if type(value) in (bytes, bytearray, memoryview) else None


def _uuid(value: Any) -> str | None:
    if isinstance(value, UUID):
        return UUID.__str__(value)
    return value if type(value) is str and _CANONICAL_UUID.fullmatch(value) else None


def _any(value: Any) -> str | None:
    """A SQLite column without a type, which converts nothing."""
    return _KINDS["int64"](value) or _bytes(value) or _text(value)


# What a column holds, by the database's catalog.
_KINDS: dict[str, Encoder] = {
    "int16": _integer(16),
    "int32": _integer(32),
    "int64": _integer(64),
    "text": _text,
    "padded": _padded,
    "weighed": _padded,
    "citext": _text,
    "enum": _text,
    "word": _word,
    "bytes": _bytes,
    "uuid": _uuid,
    "any": _any,
}


def _refined(encode: Encoder, details: dict[str, Any], *, is_folded: bool) -> Encoder:
    if "labels" in details:  # any other is an error
        labels = frozenset(details["labels"])
        return lambda value: key if (key := encode(value)) in labels else None
    if details.get("ascii"):
        return lambda value: (key := encode(value)) and key.encode().lower().decode()
    if is_folded and "folds" in details:
        table = dict(enumerate(details["folds"], ord(" ")))

        def encode_and_fold(value: Any) -> str | None:
            key = encode(value)
            is_known = key is not None and key.isascii() and key.isprintable()
            return key.translate(table) if key is not None and is_known else None

        return encode_and_fold
    return encode


def key_encoder(
    bound_as: types.TypeEngine[Any], kind: str, binding: Binding, *, in_lower: bool = False
) -> Encoder:
    """The encoder for values bound with this type and compared to a column of this kind.

    `in_lower` says that the statement applies lower() to the value first.
    """
    name = binding.kind_compared(bound_as, kind)
    impl = bound_as.dialect_impl(binding.dialect)
    if (
        not name
        or impl.bind_expression(bindparam(None, type_=bound_as)) is not None
        or (in_lower and binding.collation_sent(bound_as))  # which may fold in another way
    ):
        return lambda value: None
    details = name_and_details(kind)[1]
    encode = _refined(_KINDS[name], details, is_folded=in_lower or name in ("citext", "weighed"))
    process = binding.processor(bound_as)
    if process is None:
        return encode

    def process_and_encode(value: Any) -> str | None:
        try:
            return encode(process(value))
        except Exception:  # the real query raises it again
            return None

    return process_and_encode


def value_checker(bound_as: types.TypeEngine[Any], binding: Binding) -> Callable[[Any], bool]:
    """A test that the driver and the database will accept a value that is not the key."""
    kind = binding.kind_sent(bound_as)
    if kind:
        collation = binding.collation_sent(bound_as)
        encode = key_encoder(bound_as, with_details(kind, collation=collation), binding)
        return lambda value: value is None or encode(value) is not None
    process = binding.processor(bound_as) or (lambda value: value)
    expected: type | tuple[type, ...] = (int, float, str)
    with contextlib.suppress(NotImplementedError):
        expected = bound_as.python_type
    if isinstance(bound_as, types.TypeDecorator | types.Enum):
        expected = object  # its processor decides
    elif isinstance(bound_as, types.Numeric | types.Float):
        expected = (int, float, bound_as.python_type)

    def acceptable(value: Any) -> bool:
        try:
            process(value)
        except Exception:
            return False
        return value is None or isinstance(value, expected)

    return acceptable
