"""Answers a session's lookups: probe the filter, clear every doubt, probe again."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Engine, Result, Select, bindparam, inspect, select
from sqlalchemy.orm import Mapper, ORMExecuteState, Session

from bloomguard.sql import _private
from bloomguard.sql._feeds.base import Replica
from bloomguard.sql._keeper import Keeper
from bloomguard.sql._session_doubts import held_connection, option_doubt, session_doubt
from bloomguard.sql._slot import Slot
from bloomguard.sql._statements.plans import Lookup, NoPlan, Plan, Planner

# An execution option: `Session.get` has asked the filter already.
ALREADY_ASKED = "_bloomguard_asked"


class Verdict(enum.Enum):
    ABSENT = enum.auto()
    MAYBE = enum.auto()
    UNKNOWN = enum.auto()  # in doubt, so the filter was not used


ABSENT, MAYBE, UNKNOWN = Verdict


class GetPlan:
    """`session.get` for one mapped class, as the SELECT that it would run."""

    def __init__(self, mapper: Mapper[Any], planner: Planner) -> None:
        self.mapper = mapper
        self.names = [f"key_{n}" for n in range(len(mapper.primary_key))]
        parts = zip(mapper.primary_key, self.names, strict=True)
        statement = select(mapper).where(*(c == bindparam(n, type_=c.type) for c, n in parts))
        self.bind_arguments: dict[str, Any] = {"mapper": mapper, "clause": statement}
        plan = planner.plan(statement, _private.cache_key(statement))
        lookups = plan.lookups if isinstance(plan, Plan) else []
        self.lookup = next((one for one in lookups if one.names == set(self.names)), None)


class Hook:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._slots = keeper.slots
        self.planner = Planner(keeper.slots, keeper.engine.dialect)
        self._get_plans: dict[Any, GetPlan | None] = {}

    def on_execute(self, state: ORMExecuteState) -> Result[Any] | None:
        """The `do_orm_execute` listener."""
        statement = state.statement
        if not isinstance(statement, Select) or ALREADY_ASKED in state.local_execution_options:
            return None
        key = _private.cache_key(statement)
        plan = self.planner.plan(statement, key)
        if isinstance(plan, NoPlan):
            for target in plan.targets:
                self._slots[target].bypassed[plan.reason] += 1
            return None
        if not all(map(is_ours, _private.later_listeners(state))):
            return _private.resume(state, then=self.on_execute)  # they may change the statement
        try:
            bind = state.session.get_bind(**state.bind_arguments)
            values = plan.rendered.values(key, state.parameters)  # type: ignore[arg-type]
        except Exception:  # running the statement raises it again
            return None

        doubt = "refresh" if state.is_column_load else option_doubt(state.execution_options)
        passed = None
        for lookup in plan.lookups:
            verdict = self._ask(state.session, bind, lookup, values, doubt, plan)
            if verdict is ABSENT:
                return plan.make_result(plan.rows_if_absent)
            if verdict is MAYBE and lookup.alone:
                passed = self._slots[lookup.target]
        if passed is None:
            return None
        result = _private.resume(state)
        summary = bool(plan.rows_if_absent)
        _private.watch_for_no_rows(result, passed.count_false_positive, summary=summary)
        return result

    def on_get(
        self, session: Session, entity: Any, ident: Any
    ) -> tuple[Verdict, Slot | None] | None:
        """`session.get`, ahead of the listener. None leaves it to the listener.

        With MAYBE comes the slot that is charged a false positive if no row is found.
        """
        try:
            plan = self._get_plans[entity]
        except KeyError:
            plan = self._get_plans[entity] = self._plan_get(entity)
        except TypeError:
            return None
        if plan is None or plan.lookup is None or isinstance(ident, dict | list):
            return None
        parts = ident if type(ident) is tuple else (ident,)
        if len(parts) != len(plan.names):
            return None
        try:
            if plan.mapper.identity_key_from_primary_key(parts) in session.identity_map:
                return None
            bind = session.get_bind(**plan.bind_arguments)
        except Exception:
            return None
        values = dict(zip(plan.names, parts, strict=True))
        verdict = self._ask(session, bind, plan.lookup, values, None, None)
        counts = verdict is MAYBE and plan.lookup.alone
        return verdict, self._slots[plan.lookup.target] if counts else None

    def _plan_get(self, entity: Any) -> GetPlan | None:
        mapper = inspect(entity, raiseerr=False)
        return GetPlan(mapper, self.planner) if isinstance(mapper, Mapper) else None

    def _ask(
        self,
        session: Session,
        bind: Any,
        lookup: Lookup,
        values: Mapping[str, Any],
        doubt: str | None,
        plan: Plan | None,
    ) -> Verdict:
        """The verdict on one lookup, which is also counted."""
        keeper = self._keeper
        slot = self._slots[lookup.target]
        if not (isinstance(bind, Engine) and bind.pool is keeper.engine.pool):
            doubt = "other_bind"
        elif not keeper.enabled:
            doubt = "disabled"
        elif keeper.connections.borrowed:
            keeper.repair_borrowed(slot)
        replica = slot.replica
        if doubt is None and replica is None:
            keeper.call_for_repair()
        if doubt is None and replica is not None:
            try:
                keys = lookup.keys(values, replica.kinds)
            except Exception:  # values of the wrong shape, which the real query reports
                keys = None
            if keys is not None and _may_hold(replica, keys):
                slot.passed += 1
                return MAYBE
            if keys is None or (plan and not plan.accepts(values, lookup)):
                doubt = "value"
            elif not (doubt := self._doubt(session, bind, slot, replica)):
                if _may_hold(replica, keys):  # the poll may have brought it
                    slot.passed += 1
                    return MAYBE
                slot.skipped += 1
                return ABSENT
        slot.bypassed[doubt or "not_ready"] += 1
        return UNKNOWN

    def _doubt(self, session: Session, bind: Engine, slot: Slot, replica: Replica) -> str | None:
        keeper = self._keeper
        shadowed = replica.may_be_shadowed
        if doubt := session_doubt(keeper, session, bind, replica):
            return doubt
        borrowed = held_connection(session, bind) if keeper.connections.borrowed else None
        if doubt := keeper.prover.doubt(slot, replica, borrowed):
            return doubt
        if replica.may_be_shadowed > shadowed or keeper.feed.connections_differ():  # news, perhaps
            return session_doubt(keeper, session, bind, replica)
        return None


def is_ours(listener: Any) -> bool:
    return isinstance(getattr(listener, "__self__", None), Hook)


def _may_hold(replica: Replica, keys: Sequence[str]) -> bool:
    return keys[0] in replica.bloom if len(keys) == 1 else any(replica.bloom.contains_many(keys))
