"""Which keys a statement looks up. The guard's own Planner says whether it could be skipped."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from sqlalchemy import (
    BinaryExpression,
    BindParameter,
    Column,
    ColumnClause,
    PrimaryKeyConstraint,
    Table,
    UniqueConstraint,
)
from sqlalchemy.sql import operators, visitors

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._lookups.statements.lookup import Lookup
from bloomguard.sql._lookups.statements.plans import NoPlan, Planner

Columns: TypeAlias = tuple[Column[Any], ...]


@dataclass(frozen=True)
class KeyUse:
    """One key in one shape of statement. It holds no statement, since those hold values."""

    columns: Columns
    doubt: str | None  # why no statement of this shape is skipped
    lookup: Lookup | None = None
    is_summary: bool = False  # a miss is then a row that holds 0 or False


def keys_used(statement: Any, binding: Binding) -> list[KeyUse]:
    """For each table that the statement compares with bound values, the key worth guarding."""
    compared = _compared_columns(statement)
    singles = [(column,) for columns in compared.values() for column in columns]
    unique = [key for table, columns in compared.items() for key in _unique_keys(table, columns)]
    whole = [
        tuple(column for column in columns if binding.kind_sent(column.type))
        for columns in compared.values()
    ]
    # Best first: a unique key, and then the one that leaves the fewest other conditions.
    candidates = list(dict.fromkeys(filter(None, [*unique, *whole, *singles])))
    if not candidates:
        return []
    plan = Planner(map(KeySpec.of, candidates), binding).plan(statement)
    if isinstance(plan, NoPlan):
        return [KeyUse(key, plan.reason) for key in dict.fromkeys(unique or singles)]
    uses: dict[Table, KeyUse] = {}
    for lookup in sorted(plan.lookups, key=lambda lookup: lookup.index):
        key = candidates[lookup.index]
        uses.setdefault(key[0].table, KeyUse(key, None, lookup, bool(plan.rows_if_absent)))
    return list(uses.values())


def _compared_columns(statement: Any) -> dict[Table, list[Column[Any]]]:
    """By table, in the table's order. Too many do no harm: the Planner has the last word."""
    names: dict[Table, set[str]] = {}
    for node in visitors.iterate(statement):
        if isinstance(node, BinaryExpression) and node.operator in (operators.eq, operators.in_op):
            for side, other in [(node.left, node.right), (node.right, node.left)]:
                for column in _table_columns(side) if _has_bound_value(other) else ():
                    table = column.table.metadata.tables.get(column.table.key, column.table)
                    names.setdefault(table, set()).add(column.name)
    return {table: [c for c in table.columns if c.name in names[table]] for table in names}


def _has_bound_value(side: Any) -> bool:
    nodes = list(visitors.iterate(side))
    is_constant = not any(isinstance(node, ColumnClause) for node in nodes)
    return is_constant and any(isinstance(node, BindParameter) for node in nodes)


def _table_columns(side: Any) -> Iterator[Column[Any]]:
    for node in visitors.iterate(side):
        for column in node.base_columns if isinstance(node, ColumnClause) else ():
            if isinstance(column, Column) and isinstance(column.table, Table):
                yield column


def _unique_keys(table: Table, compared: list[Column[Any]]) -> list[Columns]:
    constraints = [
        *(c for c in table.constraints if isinstance(c, PrimaryKeyConstraint | UniqueConstraint)),
        *(index for index in table.indexes if index.unique),
    ]
    names = {column.name for column in compared}
    covered = [{c.name for c in constraint.columns} for constraint in constraints]
    keys = [tuple(c for c in compared if c.name in key) for key in covered if key and key <= names]
    return sorted(keys, key=lambda key: (len(key), KeySpec.of(key).name))
