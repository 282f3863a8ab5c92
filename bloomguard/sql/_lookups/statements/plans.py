"""Matches a statement's shape to the guarded keys, once, and keeps the outcome."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ClauseElement, Column, Executable, Result, Select
from sqlalchemy.sql import visitors
from sqlalchemy.types import TupleType, TypeEngine

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._lookups.statements.analysis import Equality, NotUnderstood, analyse
from bloomguard.sql._lookups.statements.values import SEPARATOR, Encoder, key_encoder, value_checker
from bloomguard.sql._sqlalchemy.compiling import Rendered
from bloomguard.sql._sqlalchemy.statements import (
    cache_key,
    calls_the_application,
    shape_of,
    simple_key,
)

_SHAPES_KEPT = 2000
_MOST_KEYS = 30_000  # near where drivers start to reject a statement


@dataclass(frozen=True)
class Explanation:
    """Truthy if a statement of this shape is skipped when its key is absent."""

    skippable: bool
    reason: str
    filters: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.skippable

    def __str__(self) -> str:
        return self.reason


@dataclass(frozen=True)
class _Term:
    """Where one column's value is among the bound parameters."""

    name: str
    bound_as: TypeEngine[Any]
    many: bool
    condition: int
    part: int | None


class Lookup:
    """A guarded key that a statement's rows depend on."""

    def __init__(self, index: int, terms: list[_Term], binding: Binding, *, alone: bool) -> None:
        self.index = index  # of its key, among the planner's
        self.alone = alone  # no row then means that the key is absent
        self.names = {term.name for term in terms}
        self._terms = terms
        self._binding = binding
        self._encoders: dict[tuple[str, ...], list[Encoder]] = {}
        self._single = terms[0].name if len(terms) == 1 and not terms[0].many else None

    def keys(self, values: Mapping[str, Any], kinds: tuple[str, ...]) -> Sequence[str] | None:
        """The keys asked for, or None if the database must judge one of the values."""
        encoders = self._encoders.get(kinds)
        if encoders is None:
            encoders = self._encoders[kinds] = [
                key_encoder(term.bound_as, kind, self._binding)
                for term, kind in zip(self._terms, kinds, strict=True)
            ]
        if self._single:
            key = encoders[0](values[self._single])
            return None if key is None else (key,)
        try:
            return self._several(values, encoders)
        except (TypeError, LookupError):  # of the wrong shape, which the real query reports
            return None

    def _several(self, values: Mapping[str, Any], encoders: list[Encoder]) -> list[str] | None:
        columns: list[list[Any]] = []
        for term, encode in zip(self._terms, encoders, strict=True):
            given = values[term.name] if term.many else [values[term.name]]
            if not isinstance(given, list | tuple):
                return None
            columns.append([encode(v if term.part is None else v[term.part]) for v in given])
        in_step = len({term.condition for term in self._terms}) == 1  # one list of tuples
        count = len(columns[0]) if in_step else math.prod(map(len, columns))
        if not 0 < count <= _MOST_KEYS or any(None in column for column in columns):
            return None
        rows = zip(*columns, strict=True) if in_step else itertools.product(*columns)
        return [SEPARATOR.join(row) for row in rows]


@dataclass(frozen=True)
class Plan:
    """How to answer the statements of one shape, if any of their lookups finds nothing."""

    lookups: list[Lookup]
    rendered: Rendered
    rows_if_absent: tuple[tuple[Any, ...], ...]
    make_result: Callable[[], Result[Any]]
    checks: dict[str, Callable[[Any], bool]]

    def accepts(self, values: Mapping[str, Any], lookup: Lookup) -> bool:
        """Whether the other values are sound, so that skipping hides no error."""
        if len(self.checks) == len(lookup.names):
            return True
        return all(
            name in lookup.names or check(values[name]) for name, check in self.checks.items()
        )


@dataclass(frozen=True)
class NoPlan:
    """Why statements of one shape go to the database, and the filters that they concern."""

    reason: str
    message: str
    indexes: list[int] = field(default_factory=list)


class Planner:
    def __init__(self, specs: Iterable[KeySpec], binding: Binding) -> None:
        self.specs = list(specs)
        self._binding = binding
        # Keeps a list for each shape, which is empty until its plan is put first in it.
        self._by_shape: Callable[[Any], list[Any]]
        self._by_shape = functools.lru_cache(_SHAPES_KEPT)(lambda shape: [])

    def plan(self, statement: Executable) -> Plan | NoPlan:
        key = cache_key(statement)
        if key is None:
            return NoPlan("uncacheable", "it cannot be cached: set cache_ok = True on its types")
        known = self._by_shape(shape_of(key))
        if not known:
            known.append(self._make(statement, key))
        plan: Plan | NoPlan = known[0]
        return plan

    def plan_and_values(
        self, statement: Select[Any], parameters: Any
    ) -> tuple[Plan | NoPlan, Mapping[str, Any]]:
        """Raises if the parameters do not fit the statement."""
        if parameters and not isinstance(parameters, Mapping):
            raise TypeError("a list of parameter sets")
        if not parameters and (simple := simple_key(statement)):
            shape, value = simple
            known = self._by_shape(shape)
            if not known:
                known[:] = self.plan(statement), statement  # which keeps the shape's ids valid
            plan = known[0]
            if isinstance(plan, Plan) and len(plan.rendered.binds) == 1:
                (name,) = plan.checks
                return plan, {name: value}
        else:
            plan = self.plan(statement)
        if isinstance(plan, NoPlan):
            return plan, {}
        return plan, plan.rendered.values(cache_key(statement), parameters)

    def _make(self, statement: Executable, key: Any) -> Plan | NoPlan:
        try:
            if not isinstance(statement, Select):
                raise NotUnderstood("unknown_sql", "it is not a plain select()")
            return self._match(statement, Rendered(statement, key, self._binding.dialect))
        except NotUnderstood as doubt:
            return NoPlan(doubt.reason, str(doubt), self._compared_in(statement))
        except Exception as error:  # if the statement is at fault, running it raises this again
            return NoPlan("unknown_sql", f"analysing it raised {type(error).__name__}")

    def _match(self, statement: Select[Any], rendered: Rendered) -> Plan:
        analysis = analyse(statement, rendered)
        types_by_name: dict[str, TypeEngine[Any]] = {}
        for bind, name in rendered.binds.items():
            if calls_the_application(bind):  # which would then be called twice
                raise NotUnderstood("value", f"parameter {name} gets its value from a function")
            if repr(types_by_name.setdefault(name, bind.type)) != repr(bind.type):
                raise NotUnderstood("unknown_sql", f"parameter {name} has two types")

        lookups = []
        for index, spec in enumerate(self.specs):
            for equalities in _covering(spec, analysis.equalities):
                terms = [_term(equality, rendered) for equality in equalities]
                alone = analysis.conditions == len({term.condition for term in terms})
                lookups.append(Lookup(index, terms, self._binding, alone=alone))
        if not lookups:
            raise NotUnderstood("no_equality", "no guarded key is required to equal a bound value")
        limits = {bind for level in rendered.levels.values() for bind in level.limits}
        checks = {
            name: _is_count if bind in limits else self._checker(bind.type, many=bind.expanding)
            for bind, name in rendered.binds.items()
        }
        rows = analysis.rows_if_absent
        make_result = rendered.result_maker(rows, self._binding.rowcount(len(rows)))
        return Plan(lookups, rendered, rows, make_result, checks)

    def _checker(self, bound_as: TypeEngine[Any], *, many: bool) -> Callable[[Any], bool]:
        check = value_checker(bound_as, self._binding)
        if many:
            return lambda given: isinstance(given, list | tuple) and all(map(check, given))
        return check

    def _compared_in(self, statement: Executable) -> list[int]:
        """The keys that a statement's WHERE mentions: their bypasses are worth counting."""
        where = getattr(statement, "whereclause", None)
        names = set()
        if isinstance(where, ClauseElement):
            with contextlib.suppress(AttributeError):  # a column without a table
                columns = (node for node in visitors.iterate(where) if isinstance(node, Column))
                names = {(c.table.schema, c.table.name, c.name) for c in columns}
        firsts = ((t.schema, t.table, t.columns[0]) for t in self.specs)
        return [index for index, first in enumerate(firsts) if first in names]


def _covering(spec: KeySpec, equalities: list[Equality]) -> Iterable[list[Equality]]:
    """For each use of the key's table, an equality for every column of the key."""
    by_source: dict[Any, dict[str, Equality]] = {}
    for equality in equalities:
        table = equality.column.table
        if (table.schema, table.name) == (spec.schema, spec.table):
            by_source.setdefault(equality.source, {}).setdefault(equality.column.name, equality)
    for by_name in by_source.values():
        if by_name.keys() >= set(spec.columns):
            yield [by_name[name] for name in spec.columns]


def _term(equality: Equality, rendered: Rendered) -> _Term:
    bound_as = equality.bind.type
    if equality.part is not None and isinstance(bound_as, TupleType):
        bound_as = bound_as.types[equality.part]
    return _Term(
        rendered.name_of(equality.bind),
        bound_as,
        equality.bind.expanding,
        id(equality.condition),
        equality.part,
    )


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**31
