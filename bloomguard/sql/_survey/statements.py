"""Which keys a statement looks up. The guard's own Planner says whether it could be skipped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    BinaryExpression,
    BindParameter,
    Column,
    ColumnClause,
    PrimaryKeyConstraint,
    Table,
    UniqueConstraint,
    func,
)
from sqlalchemy.sql import operators, visitors

from bloomguard.sql._keys.binding import Binding
from bloomguard.sql._keys.spec import KeySpec, Parts, column_in, lower_argument
from bloomguard.sql._statements.lookup import Way
from bloomguard.sql._statements.plans import NoPlan, Planner

_CATALOGS = ("pg_catalog", "information_schema")  # which SQLAlchemy itself looks into


@dataclass(frozen=True)
class KeysUsed:
    """What a guard makes of one shape of statement. It holds no statement, and so no value."""

    keys: dict[int, Parts]  # by the index that a Lookup has
    doubt: str | None = None  # why no statement of this shape is skipped
    ways: Sequence[Way] = ()  # to skip it, of which one is enough
    is_summary: bool = False  # a miss is then a row that holds 0 or False


def keys_used(statement: Any, binding: Binding) -> KeysUsed:
    """For each table that the statement compares with bound values, the key worth guarding."""
    compared = {t: p for t, p in _compared_parts(statement).items() if t.schema not in _CATALOGS}
    singles = [(part,) for parts in compared.values() for part in parts]
    if not singles:
        return KeysUsed({})
    unique = [key for table, parts in compared.items() for key in _unique_keys(table, parts)]
    # A join can carry a value over to a column that is not compared itself, as in a link table.
    tables = dict.fromkeys(map(_table_of, _table_columns(statement)))
    carried = [key for table in tables for key in _unique_keys(table, tuple(table.c))]
    whole = [
        tuple(part for part in parts if binding.can_guard(column_in(part).type))
        for parts in compared.values()
    ]
    # Best first: a unique key, and then the one that leaves the fewest other conditions.
    candidates = list(dict.fromkeys(filter(None, [*unique, *carried, *whole, *singles])))
    plan = Planner(map(KeySpec.of, candidates), binding).plan(statement)
    if isinstance(plan, NoPlan):
        return KeysUsed(dict(enumerate(dict.fromkeys(unique or singles))), plan.reason)
    ways = sorted(plan.ways, key=lambda way: way.index)
    # Beside a unique key, a joined table's status column, say, is unlikely to be what is absent.
    ways = [way for way in ways if way.index < len({*unique, *carried})] or ways
    best: dict[Table, Way] = {}
    for way in ways:
        best.setdefault(column_in(candidates[way.index][0]).table, way)
    keys = {one.index: candidates[one.index] for way in best.values() for one in way.lookups}
    return KeysUsed(keys, None, list(best.values()), plan.is_summary)


def _compared_parts(statement: Any) -> dict[Table, Parts]:
    """By table, in the table's order. Too many do no harm: the Planner has the last word."""
    found: dict[Table, dict[str, bool]] = {}  # by column name: whether it is in lower()
    for node in visitors.iterate(statement):
        if isinstance(node, BinaryExpression) and node.operator in (operators.eq, operators.in_op):
            for side, other in [(node.left, node.right), (node.right, node.left)]:
                for column in _table_columns(side) if _is_bound_value(other) else ():
                    is_lowered = isinstance(lower_argument(side), ColumnClause)
                    found.setdefault(_table_of(column), {})[column.name] = is_lowered
    return {
        table: tuple(func.lower(c) if names[c.name] else c for c in table.c if c.name in names)
        for table, names in found.items()
    }


def _table_of(column: Column[Any]) -> Table:
    """Without the ORM's annotations."""
    return column.table.metadata.tables.get(column.table.key, column.table)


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
