"""Reads the URL and the keys that a command is given."""

import os
import re

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from bloomguard._errors import BloomguardError
from bloomguard.sql._keys.spec import KeySpec

# A name, in double quotes or not, and what follows it.
_PART = re.compile(r'\s*(?:"((?:[^"]|"")+)"|([^.,]*?))\s*([.,]|\Z)', re.DOTALL)
_ONE_KEY = re.compile(r"\.\.?,*")


def parse_key(key: str) -> KeySpec:
    names, marks = [], ""
    for quoted, bare, mark in _PART.findall(key):
        names.append(quoted.replace('""', '"') or bare)
        marks += mark
        if not mark:
            break
    if re.match(r"\..*,.*\.", marks) or ("." in marks and marks[-1] == "," and not names[-1]):
        raise BloomguardError(
            f"cannot read {key!r}: put a space between keys, as in users.id users.email. "
            "A comma joins the columns of one key, as in follows.a,b"
        )
    if key.startswith("lower(") and marks == ".":
        raise BloomguardError(f"cannot read {key!r}: write table.lower(column)")
    if not (_ONE_KEY.fullmatch(marks) and all(names)):
        raise BloomguardError(f"cannot read {key!r}: write table.column or schema.table.a,b")
    schema = names.pop(0) if marks.count(".") == 2 else None
    if len(set(names[1:])) < len(names[1:]):
        raise BloomguardError(f"{key!r} names a column twice")
    return KeySpec(schema, names[0], tuple(names[1:]))


def parse_url(given: str) -> URL:
    try:
        url = make_url(given.replace("postgres://", "postgresql://", 1))
    except (ArgumentError, ValueError):
        raise BloomguardError("cannot read the URL: write dialect://user@host:port/name") from None
    if "@" in (url.host or ""):  # the rest of the password, which an error would show
        raise BloomguardError("cannot read the URL: write @ in a password as %40")
    if url.get_backend_name() == "sqlite":
        _check_sqlite(url)
    return url


def _check_sqlite(url: URL) -> None:
    path = url.database or ""
    if url.host:
        meant = "/".join(filter(None, [url.host, path]))
        raise BloomguardError(f"a SQLite URL has three slashes: write sqlite:///{meant}")
    if path in ("", ":memory:"):
        raise BloomguardError("that URL is of an empty database in memory: write sqlite:///app.db")
    if not os.path.exists(path) and os.path.isfile(f"/{path}"):
        raise BloomguardError(f"an absolute path makes four slashes: write sqlite:////{path}")
