"""`guard.explain`: whether a statement would be skipped. It asks nothing of the database."""

from dataclasses import dataclass

from sqlalchemy import Executable

from bloomguard.sql._backends.key_spec import name_in
from bloomguard.sql._lookups.statements.lookup import Lookup
from bloomguard.sql._lookups.statements.plans import NoPlan, Planner
from bloomguard.sql._proof.session import option_doubt
from bloomguard.sql._upkeep.manager import FilterManager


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


def explain(planner: Planner, manager: FilterManager, statement: Executable) -> Explanation:
    plan = planner.plan(statement)
    if isinstance(plan, NoPlan):
        return Explanation(False, f"the database answers: {plan.message}")
    if doubt := option_doubt(statement.get_execution_options()):
        return Explanation(False, f"the database answers: an execution option ({doubt})")

    def refusal(lookup: Lookup) -> str | None:
        guarded = manager.guarded_keys[planner.specs[lookup.index]]
        if guarded.synced or guarded.refusal:  # the catalog has been read
            return None if guarded.synced else guarded.refusal
        binding, spec = manager.backend.binding, guarded.spec
        for part, declared in zip(spec.columns, lookup.column_types, strict=True):
            if not binding.can_guard(declared):
                return str(spec.refused(f"its type is {declared!r}, which is not exact"))
            if part != name_in(part) and not binding.can_guard_lowered(declared):
                return str(spec.refused(f"lower() is for text, not {declared!r}"))
        return None

    ways = [way for way in plan.ways if not any(map(refusal, way))]
    if not ways:
        why = next(filter(None, map(refusal, plan.ways[0])))
        return Explanation(False, f"the database answers: {why}")
    names = [dict.fromkeys(planner.specs[lookup.index].name for lookup in way) for way in ways]
    where = " or ".join(dict.fromkeys(map(" and ".join, names)))
    filters = tuple(dict.fromkeys(name for way in names for name in way))
    return Explanation(True, f"skipped if the key is absent from {where}", filters)
