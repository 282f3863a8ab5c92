"""Turns a bound value into a filter key, if the database is sure to compare it exactly.

A key is the text that the triggers log: an integer's digits, a UUID's canonical form, `\\x` and
the hex of bytes, or the text itself. A composite key joins its parts with the unit separator.
"""

import contextlib
import re
from collections.abc import Callable
from typing import Any
from uuid import UUID

from sqlalchemy import bindparam, types
from sqlalchemy.engine import Dialect

SEPARATOR = "\x1f"

# Returns None for a value that only the database can judge.
Encoder = Callable[[Any], str | None]

_CANONICAL_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_NEVER_IN_A_NUMBER = re.compile(r"[a-df-z]")


def _integer(bits: int) -> Encoder:
    limit = 2 ** (bits - 1)  # the lowest is left out: SQLite may store it as a float
    return lambda value: str(value) if type(value) is int and -limit < value < limit else None


def _text(value: Any) -> str | None:
    if type(value) is not str or "\0" in value:
        return None
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            return None
    return value


def _word(value: Any) -> str | None:
    """Text in a SQLite column that converts whatever looks like a number."""
    return value if _text(value) and _NEVER_IN_A_NUMBER.search(value) else None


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
    "word": _word,
    "bytes": _bytes,
    "uuid": _uuid,
    "any": _any,
}


def key_encoder(bound_as: types.TypeEngine[Any], kind: str, dialect: Dialect) -> Encoder:
    """The encoder for values bound with this type and compared to a column of this kind."""
    if dialect.name == "postgresql":
        kind = _kind_after_cast(bound_as, kind, dialect)
    impl = bound_as.dialect_impl(dialect)
    if not kind or impl.bind_expression(bindparam(None, type_=bound_as)) is not None:
        return lambda value: None
    encode = _KINDS[kind]
    process = _processor(bound_as, dialect)
    if process is None:
        return encode

    def process_and_encode(value: Any) -> str | None:
        try:
            return encode(process(value))
        except Exception:  # the real query raises it again
            return None

    return process_and_encode


def value_checker(bound_as: types.TypeEngine[Any], dialect: Dialect) -> Callable[[Any], bool]:
    """A test that the driver and the database will accept a value that is not the key."""
    kind = _kind_of_type(bound_as, dialect)
    if kind:
        encode = key_encoder(bound_as, kind, dialect)
        return lambda value: value is None or encode(value) is not None
    process = _processor(bound_as, dialect) or (lambda value: value)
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


def _processor(bound_as: types.TypeEngine[Any], dialect: Dialect) -> Callable[[Any], Any] | None:
    process = bound_as.dialect_impl(dialect).bind_processor(dialect)
    if process is None or dialect.driver not in ("psycopg", "psycopg2"):
        return process
    binary = type(dialect.loaded_dbapi.Binary(b""))

    def process_and_unwrap(value: Any) -> Any:
        sent = process(value)
        if type(sent) is binary:
            return sent.obj if dialect.driver == "psycopg" else sent.adapted
        return sent

    return process_and_unwrap


def _kind_after_cast(bound_as: types.TypeEngine[Any], kind: str, dialect: Dialect) -> str:
    """PostgreSQL's drivers cast a value to its bound type, so both types must hold it."""
    bound_kind = _kind_of_type(bound_as, dialect)
    if bound_kind.startswith("int") and kind.startswith("int"):
        return min(bound_kind, kind)
    return kind if bound_kind == kind else ""


def _kind_of_type(bound_as: types.TypeEngine[Any], dialect: Dialect) -> str:
    """The kind that a SQLAlchemy type sends, or "" if it is none of ours."""
    declared, stored = bound_as, bound_as.dialect_impl(dialect)
    while isinstance(stored, types.TypeDecorator):
        declared, stored = stored.load_dialect_impl(dialect), stored.impl_instance
    postgresql = dialect.name == "postgresql"
    if isinstance(stored, types.Integer):
        if not postgresql or isinstance(stored, types.BigInteger):
            return "int64"
        return "int16" if isinstance(stored, types.SmallInteger) else "int32"
    if isinstance(stored, types.String):
        compares_its_own_way = (
            stored.collation
            or getattr(stored, "native_enum", False)
            or {type(declared).__name__, type(stored).__name__} & {"CHAR", "NCHAR", "CITEXT"}
        )
        return "" if postgresql and compares_its_own_way else "text"
    if isinstance(stored, types.Uuid):
        return "uuid" if postgresql and stored.native_uuid else "text"
    return "bytes" if isinstance(stored, types.LargeBinary) else ""
