"""Which keys a statement looks up. The guard's own Planner says whether it could be skipped."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from sqlalchemy import (
    BinaryExpression,
    BindParameter,
    Column,
    ColumnClause,
    ColumnElement,
    PrimaryKeyConstraint,
    Table,
    UniqueConstraint,
    func,
)
from sqlalchemy.sql import operators, visitors

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import KeySpec, column_in, lower_argument
from bloomguard.sql._lookups.statements.lookup import Lookup
from bloomguard.sql._lookups.statements.plans import NoPlan, Planner

Parts: TypeAlias = tuple[ColumnElement[Any], ...]  # of a key: columns, or lower() of them


@dataclass(frozen=True)
class KeyUse:
    """One key in one shape of statement. It holds no statement, since those hold values."""

    parts: Parts
    doubt: str | None  # why no statement of this shape is skipped
    lookup: Lookup | None = None
    is_summary: bool = False  # a miss is then a row that holds 0 or False


def keys_used(statement: Any, binding: Binding) -> list[KeyUse]:
    """For each table that the statement compares with bound values, the keys worth guarding."""
    compared = _compared_parts(statement)
    singles = [(part,) for parts in compared.values() for part in parts]
    unique = [key for table, parts in compared.items() for key in _unique_keys(table, parts)]
    whole = [
        tuple(part for part in parts if binding.can_guard(column_in(part).type))
        for parts in compared.values()
    ]
    # Best first: a unique key, and then the one that leaves the fewest other conditions.
    candidates = list(dict.fromkeys(filter(None, [*unique, *whole, *singles])))
    if not candidates:
        return []
    plan = Planner(map(KeySpec.of, candidates), binding).plan(statement)
    if isinstance(plan, NoPlan):
        return [KeyUse(key, plan.reason) for key in dict.fromkeys(unique or singles)]
    ways = sorted(plan.ways, key=lambda way: way[0].index)
    # Beside a unique key, a joined table's status column, say, is unlikely to be what is absent.
    ways = [way for way in ways if way[0].index < len(set(unique))] or ways
    best = {column_in(candidates[way[0].index][0]).table: way for way in reversed(ways)}
    lookups = {lookup.index: lookup for way in best.values() for lookup in way}
    is_summary = bool(plan.rows_if_absent)
    return [KeyUse(candidates[index], None, one, is_summary) for index, one in lookups.items()]


def _compared_parts(statement: Any) -> dict[Table, Parts]:
    """By table, in the table's order. Too many do no harm: the Planner has the last word."""
    found: dict[Table, dict[str, bool]] = {}  # by column name: whether it is in lower()
    for node in visitors.iterate(statement):
        if isinstance(node, BinaryExpression) and node.operator in (operators.eq, operators.in_op):
            for side, other in [(node.left, node.right), (node.right, node.left)]:
                for column in _table_columns(side) if _is_bound_value(other) else ():
                    table = column.table.metadata.tables.get(column.table.key, column.table)
                    is_lowered = isinstance(lower_argument(side), ColumnClause)
                    found.setdefault(table, {})[column.name] = is_lowered
    return {
        table: tuple(func.lower(c) if names[c.name] else c for c in table.c if c.name in names)
        for table, names in found.items()
    }


def _is_bound_value(side: Any) -> bool:
    nodes = list(visitors.iterate(side))
    is_constant = not any(isinstance(node, ColumnClause) for node in nodes)
    return is_constant and any(isinstance(node, BindParameter) for node in nodes)


def _table_columns(side: Any) -> Iterator[Column[Any]]:
    for node in visitors.iterate(side):
        for column in node.base_columns if isinstance(node, ColumnClause) else ():
            if isinstance(column, Column) and isinstance(column.table, Table):
                yield column


def _unique_keys(table: Table, compared: Parts) -> list[Parts]:
    constraints = [
        *(c for c in table.constraints if isinstance(c, PrimaryKeyConstraint | UniqueConstraint)),
        *(index for index in table.indexes if index.unique),
    ]
    keys = []
    for constraint in constraints:
        names = {column.name for column in constraint.columns}
        key = tuple(part for part in compared if column_in(part).name in names)
        if key and len(key) == len(names):
            keys.append(key)
    return sorted(keys, key=lambda key: (len(key), KeySpec.of(key).name))
