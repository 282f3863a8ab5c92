"""A kind says which values a key's part holds, and which of them the database takes for equal.

It is a name, such as "int32", and for some a colon and these details in JSON:

folds      what the server's lower(), or its collation, makes of each printable ASCII character
labels     an enum's, with `type`, its id
collation  the column's own
ascii      true if the filter holds its keys with their ASCII letters in lower case
"""

import json
from typing import Any

# Where two values are equal exactly if their keys are.
_ONE_KEY_A_VALUE = ("int16", "int32", "int64", "text", "word", "bytes", "uuid")


def with_details(name: str, **details: Any) -> str:
    return f"{name}:{json.dumps(details)}"


def name_and_details(kind: str) -> tuple[str, dict[str, Any]]:
    name, _, details = kind.partition(":")
    return name, json.loads(details or "{}")


def is_folded_by_connection(kinds: tuple[str, ...]) -> bool:
    """Whether the key ignores case by SQLite's rules, which each connection can replace."""
    return kinds[0].endswith('{"ascii": true}')


def is_plain(kind: str) -> bool:
    name, details = name_and_details(kind)
    return name in _ONE_KEY_A_VALUE and details.keys() <= {"collation"}
