"""Recognises `session.get` without building its SELECT, which costs more than all the rest."""

from dataclasses import replace

from sqlalchemy import Executable, bindparam, inspect, select
from sqlalchemy.orm import Mapper, Session

from bloomguard.sql._sqlalchemy.results import Parameters
from bloomguard.sql._sqlalchemy.sessions import is_in_identity_map
from bloomguard.sql._statements.lookup import Way
from bloomguard.sql._statements.plans import NoPlan, Plan, Planner


class Get:
    """For one mapped class, the SELECT that `get` would run."""

    def __init__(self, entity: type) -> None:
        self._mapper: Mapper[object] = inspect(entity)
        columns = self._mapper.primary_key
        self._names = [f"key_{n}" for n in range(len(columns))]
        self._width = len(columns)
        pairs = zip(columns, self._names, strict=True)
        conditions = (column == bindparam(name, type_=column.type) for column, name in pairs)
        self.statement = select(self._mapper).where(*conditions)

    def plan(self, planner: Planner) -> Plan | NoPlan | None:
        """None if only the real SELECT can tell."""
        plan = planner.plan(self.statement)
        if isinstance(plan, NoPlan):
            return plan
        given = set(self._names)
        for way in plan.ways:
            if way.lookups[0].names <= given:
                checks = {name: check for name, check in way.other_checks.items() if name in given}
                return replace(plan, ways=[Way(way.lookups, checks)], read_values=_as_given)
        return None

    def parameters(self, session: Session, identity: object) -> dict[str, object] | None:
        """None if the session may have the object. It raises for a dict or a list."""
        values = identity if type(identity) is tuple else (identity,)
        if len(values) != self._width or is_in_identity_map(session, self._mapper, values):
            return None
        if self._width == 1:
            return {"key_0": values[0]}
        return dict(zip(self._names, values, strict=True))


def _as_given(statement: Executable, parameters: Parameters) -> dict[str, object] | None:
    return parameters if isinstance(parameters, dict) else None
