"""Matches a statement's shape to the guarded keys, once, and keeps the outcome."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Executable, Result, Select
from sqlalchemy.types import TypeEngine

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._lookups.statements.analysis import Equality, NotUnderstood, analyse
from bloomguard.sql._lookups.statements.concerns import keys_concerned
from bloomguard.sql._lookups.statements.lookup import Lookup
from bloomguard.sql._lookups.statements.values import value_checker
from bloomguard.sql._sqlalchemy.compiling import Rendered
from bloomguard.sql._sqlalchemy.statements import (
    cache_key,
    calls_the_application,
    shape_of,
    simple_key,
)

_SHAPES_KEPT = 2000

Way = tuple[Lookup, ...]  # a statement has no rows if all of these find nothing


@dataclass(frozen=True)
class Plan:
    """How to answer the statements of one shape."""

    ways: list[Way]
    rendered: Rendered
    rows_if_absent: tuple[tuple[Any, ...], ...]
    make_result: Callable[[], Result[Any]]
    make_core_result: Callable[[], Result[Any]]  # with an entity's columns, as a connection gives
    checks: dict[str, Callable[[Any], bool]]

    @property
    def lookups(self) -> list[Lookup]:
        """Those that are enough by themselves."""
        return [way[0] for way in self.ways if len(way) == 1]

    def accepts(self, values: Mapping[str, Any], way: Way) -> bool:
        """Whether the other values are sound, so that skipping hides no error."""
        if len(self.checks) == len(way[0].names):
            return True
        names = {name for lookup in way for name in lookup.names}
        others = (name for name in values if name not in names)
        return all(self.checks[name](values[name]) for name in others)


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
            why = "it cannot be cached: set cache_ok = True on its types"
            return NoPlan("uncacheable", why, keys_concerned(statement, self.specs))
        known = self._by_shape(shape_of(key))
        if not known:
            known.append(self._make(statement, key))
        plan: Plan | NoPlan = known[0]
        return plan

    def plan_and_values(
        self, statement: Executable, parameters: Any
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
            return NoPlan(doubt.reason, str(doubt), keys_concerned(statement, self.specs))
        except Exception as error:  # if the statement is at fault, running it raises this again
            why = f"analysing it raised {type(error).__name__}"
            return NoPlan("unknown_sql", why, keys_concerned(statement, self.specs))

    def _match(self, statement: Select[Any], rendered: Rendered) -> Plan:
        analysis = analyse(statement, rendered)
        types_by_name: dict[str, TypeEngine[Any]] = {}
        for bind, name in rendered.binds.items():
            if calls_the_application(bind):  # which would then be called twice
                raise NotUnderstood("value", f"parameter {name} gets its value from a function")
            if repr(types_by_name.setdefault(name, bind.type)) != repr(bind.type):
                raise NotUnderstood("unknown_sql", f"parameter {name} has two types")

        def lookups(equalities: list[Equality], conditions: int | None = None) -> list[Lookup]:
            return [
                Lookup(index, covering, rendered, self._binding, conditions)
                for index, spec in enumerate(self.specs)
                for covering in _covering(spec, equalities)
            ]

        ways: list[Way] = [(one,) for one in lookups(analysis.equalities, analysis.conditions)]
        for either in () if ways else analysis.eithers:
            if all(by_branch := list(map(lookups, either.branches))):
                ways.append(tuple(found[0] for found in by_branch))
        if not ways:
            raise NotUnderstood("no_equality", "no guarded key is required to equal a bound value")
        limits = {bind for level in rendered.levels.values() for bind in level.limits}
        checks = {
            name: _is_count if bind in limits else self._checker(bind.type, many=bind.expanding)
            for bind, name in rendered.binds.items()
        }
        rows = analysis.rows_if_absent
        maker = functools.partial(rendered.result_maker, rows, self._binding.rowcount(len(rows)))
        return Plan(ways, rendered, rows, maker(in_session=True), maker(in_session=False), checks)

    def _checker(self, bound_as: TypeEngine[Any], *, many: bool) -> Callable[[Any], bool]:
        check = value_checker(bound_as, self._binding)
        if many:
            return lambda given: isinstance(given, list | tuple) and all(map(check, given))
        return check


def _covering(spec: KeySpec, equalities: list[Equality]) -> Iterable[list[Equality]]:
    """For each use of the key's table, an equality for every column of the key."""
    by_source: dict[Any, dict[str, Equality]] = {}
    for equality in equalities:
        table = equality.column.table
        if (table.schema, table.name) == (spec.schema, spec.table):
            by_source.setdefault(equality.source, {}).setdefault(equality.name, equality)
    for by_name in by_source.values():
        if by_name.keys() >= set(spec.columns):
            yield [by_name[name] for name in spec.columns]


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**31
