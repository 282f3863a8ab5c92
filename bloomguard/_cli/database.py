"""Reads the URL and the keys that a command is given."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from bloomguard._errors import BloomguardError
from bloomguard.sql._api.database_guard import DatabaseGuard
from bloomguard.sql._backends.key_spec import KeySpec


def database_guard(url: str, keys: Sequence[str], **options: Any) -> DatabaseGuard:
    return DatabaseGuard(_parse_url(url), list(map(_parse_key, keys)), **options)


def _parse_key(key: str) -> KeySpec:
    *place, columns = key.split(".")
    names = tuple(name.strip() for name in columns.split(","))
    if len(place) not in (1, 2) or not all([*place, *names]):
        raise BloomguardError(f"cannot read {key!r}: write table.column or schema.table.a,b")
    return KeySpec(place[0] if len(place) == 2 else None, place[-1], names)


def _parse_url(given: str) -> URL:
    try:
        url = make_url(given.replace("postgres://", "postgresql://", 1))
    except (ArgumentError, ValueError):
        raise BloomguardError("cannot read the URL: write dialect://user@host:port/name") from None
    if "@" in (url.host or ""):  # the rest of the password, which an error would show
        raise BloomguardError("cannot read the URL: write @ in a password as %40")
    return url
