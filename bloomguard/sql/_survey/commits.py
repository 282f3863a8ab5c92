"""Counts the commits that could add a key, which are the ones that a guard's triggers slow."""

import collections
import re
import weakref
from typing import Any, TypeAlias

from sqlalchemy import Connection, RootTransaction

from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._sqlalchemy.connections import pool_info
from bloomguard.sql._sqlalchemy.observing import commits_each_statement

Changed: TypeAlias = frozenset[str] | None  # the columns that were set; None for whole rows

_MOST_KINDS = 2_000
_PENDING = "bloomguard_survey_writes"
_NAME = r"""(?:"(?:[^"]|"")++"|`[^`]++`|\[[^]]++\]|\w++)"""
_WRITE = re.compile(
    r"\s*+(?:/\*.*?\*/\s*+)?(insert|replace|merge|update)\s++"
    rf"(?:(?:or\s++\w++|ignore|into|only)\s++)*+(?:{_NAME}\.)*+({_NAME})",
    re.IGNORECASE | re.DOTALL,
)
_LITERAL = re.compile(r"'[^']*+'")
_ASSIGNED = re.compile(rf"(?:\bset\b|,)\s*+(?:{_NAME}\.)?({_NAME})\s*+=", re.IGNORECASE)


class _Pending:
    """What one transaction has written so far."""

    def __init__(self, transaction: RootTransaction) -> None:
        self.transaction = weakref.ref(transaction)  # or a leaked connection would stay out
        self.tables: dict[str, Changed] = {}


class CommitCounts:
    def __init__(self) -> None:
        self.total = 0  # that may have written anything
        self._counts: dict[tuple[str, Changed], int] = collections.defaultdict(int)

    def note_statement(self, connection: Connection, sql: str) -> str | None:
        """For one that may write. Returns the `table_name` that it adds rows to, if any."""
        table, changed = _written(sql)
        info, transaction = pool_info(connection), connection.get_transaction()
        if commits_each_statement(connection):
            self._count({table: changed})
        elif info is not None and transaction is not None:
            pending = info.get(_PENDING)
            if pending is None or pending.transaction() is not transaction:
                pending = info[_PENDING] = _Pending(transaction)
            earlier = pending.tables.get(table, frozenset())
            pending.tables[table] = (
                None if changed is None or earlier is None else earlier | changed
            )
        return table if changed is None else None

    def note_commit(self, info: dict[Any, Any]) -> None:
        pending = info.pop(_PENDING, None)
        transaction = pending and pending.transaction()
        if transaction and transaction.is_active:  # otherwise it was rolled back, some time ago
            self._count(pending.tables)

    def of(self, spec: KeySpec) -> int:
        columns = {column.lower() for column in spec.column_names}
        return sum(
            count
            for (table, changed), count in list(self._counts.items())
            if table == table_name(spec) and (changed is None or changed & columns)
        )

    def _count(self, tables: dict[str, Changed]) -> None:
        self.total += 1
        for kind in tables.items():
            if kind in self._counts or len(self._counts) < _MOST_KINDS:
                self._counts[kind] += 1


def _written(sql: str) -> tuple[str, Changed]:
    if not (write := _WRITE.match(sql)):
        return "", frozenset()
    if write[1].lower() != "update":
        return _unquoted(write[2]), None
    assigned = _ASSIGNED.findall(_LITERAL.sub("", sql))
    return _unquoted(write[2]), frozenset(map(_unquoted, assigned))


def table_name(spec: KeySpec) -> str:
    """Without its schema or case, which SQL text may leave out: namesakes share their counts."""
    return spec.table.lower()


def _unquoted(name: str) -> str:
    if name[0] in '"`[':
        name = name[1:-1].replace('""', '"').replace("%%", "%")
    return name.lower()
