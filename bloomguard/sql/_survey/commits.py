"""Counts the writes and commits that a guard's triggers would slow."""

import functools
import re
import weakref
from typing import Any, TypeAlias

from sqlalchemy import Connection, RootTransaction

from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._sqlalchemy.connections import pool_info
from bloomguard.sql._sqlalchemy.observing import commits_each_statement
from bloomguard.sql._survey.tally import Tally, Totals

Changed: TypeAlias = frozenset[str] | None  # the columns that were set; None for whole rows

_MOST_KINDS = 2_000
_PENDING = "bloomguard_survey_writes"
_NAME = r"""(?:"(?:[^"]|"")++"|`[^`]++`|\[[^]]++\]|\w++)"""
_WRITE = re.compile(
    r"\s*+(?:/\*.*?\*/\s*+)?(insert|replace|merge|update)\s++"
    rf"(?:(?:or\s++\w++|ignore|into|only)\s++)*+(?:{_NAME}\.)*+({_NAME})",
    re.IGNORECASE | re.DOTALL,
)
_REMOVAL = re.compile(r"\s*+(?:delete|truncate|drop)\b", re.IGNORECASE)
_LITERAL = re.compile(r"'[^']*+'")
_ASSIGNED = re.compile(rf"(?:\bset\b|,)\s*+(?:{_NAME}\.)?({_NAME})\s*+=", re.IGNORECASE)


class _Pending:
    """What one transaction has written so far."""

    def __init__(self, transaction: RootTransaction) -> None:
        self.transaction = weakref.ref(transaction)  # or a leaked connection would stay out
        self.tables: dict[str, Changed] = {}


class CommitCounts:
    def __init__(self, database: Tally) -> None:
        self._tally = functools.lru_cache(_MOST_KINDS)(database.about)

    def note_statement(self, connection: Connection, sql: str, seconds: float) -> str | None:
        """For one that may write. Returns the `table_name` that it adds rows to, if any."""
        table, changed = _written(sql)
        if not table:
            return None
        self._tally("writes", table).add("seconds", seconds)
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

    def _count(self, tables: dict[str, Changed]) -> None:
        for table, changed in tables.items():
            if changed is None:
                self._tally("writes", table).add("commits")
            elif changed:
                self._tally("writes", table, *sorted(changed)).add("commits")


def writes_to(spec: KeySpec, database: Totals) -> tuple[int, float]:
    """The commits that could add a key, and the driver's seconds on the table's writes."""
    columns = {column.lower() for column in spec.column_names}
    writes = database.under("writes", table_name(spec))
    adding = [total for changed, total in writes.items() if not changed or columns & {*changed}]
    return int(sum(total.counts["commits"] for total in adding)), writes[()].counts["seconds"]


def removes_rows(sql: str) -> bool:
    return bool(_REMOVAL.match(sql))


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
