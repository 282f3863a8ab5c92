"""Answers a session's lookups: probe the filter, clear every doubt, probe again."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from sqlalchemy import Engine, Result, Select, bindparam, inspect, select
from sqlalchemy.orm import Mapper, Session

from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._lookups.statements.plans import Lookup, NoPlan, Plan, Planner
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._proof.session import held_connection, option_doubt, session_doubt
from bloomguard.sql._sqlalchemy.results import no_rows_watcher
from bloomguard.sql._sqlalchemy.sessions import bind_for, is_in_identity_map, merged_options
from bloomguard.sql._upkeep.manager import FilterManager

# The verdicts on a lookup. PASSED is a "maybe" that finds a row unless it is a false positive;
# with UNKNOWN, there was a doubt, or other conditions may leave no row.
ABSENT: Final = "absent"
PASSED: Final = "passed"
UNKNOWN: Final = "unknown"
NOT_JUDGED: Final = "not judged"  # of a get() whose SELECT is needed to tell


class GetPlan:
    """`session.get` for one mapped class, as the SELECT that it would run."""

    def __init__(self, mapper: Mapper[Any], planner: Planner) -> None:
        if not isinstance(mapper, Mapper):
            raise TypeError("not a mapped class")
        self.names = [f"key_{n}" for n in range(len(mapper.primary_key))]
        parts = zip(mapper.primary_key, self.names, strict=True)
        self.mapper = mapper
        self.statement = select(mapper).where(*(c == bindparam(n, type_=c.type) for c, n in parts))
        plan = planner.plan(self.statement)
        lookups = plan.lookups if isinstance(plan, Plan) else []
        self.lookup = next((one for one in lookups if one.names <= set(self.names)), None)


class LookupJudge:
    def __init__(self, manager: FilterManager) -> None:
        self._manager = manager
        self._guarded_keys = list(manager.guarded_keys.values())
        self._watchers = [
            [no_rows_watcher(guarded.count_false_positive, summary=s) for s in (False, True)]
            for guarded in self._guarded_keys
        ]
        self.planner = Planner(manager.guarded_keys, manager.backend.binding)
        self._get_plans: dict[Any, GetPlan] = {}

    def recognises(self, statement: Select[Any]) -> bool:
        return isinstance(self.planner.plan(statement), Plan)

    def on_select(
        self,
        session: Session,
        statement: Select[Any],
        parameters: Any,
        options: Mapping[str, Any],
        bind_arguments: Mapping[str, Any] | None,
    ) -> Result[Any] | Callable[[Result[Any]], None] | None:
        """The result if a key is absent; if it PASSED, a function to show the real result to."""
        try:
            plan, values = self.planner.plan_and_values(statement, parameters)
            if isinstance(plan, NoPlan):
                for index in plan.indexes:
                    self._guarded_keys[index].counts.bypassed[plan.reason] += 1
                return None
            bind = bind_for(session, statement, bind_arguments)
        except Exception:  # running the statement raises it again
            return None

        options = merged_options(session, statement, options)
        doubt = option_doubt(options) if options else None
        passed = None
        for lookup in plan.lookups:
            verdict = self._judge(session, bind, lookup, values, doubt, plan)
            if verdict is ABSENT:
                return plan.make_result(plan.rows_if_absent)
            if verdict is PASSED:
                passed = self._watchers[lookup.index][bool(plan.rows_if_absent)]
        return passed

    def on_get(self, session: Session, entity: Any, ident: Any) -> tuple[str, GuardedKey | None]:
        """The verdict on `session.get`, without building its SELECT."""
        try:
            plan = self._get_plans.get(entity)
            if plan is None:
                plan = self._get_plans[entity] = GetPlan(inspect(entity), self.planner)
            if (lookup := plan.lookup) is None:
                return UNKNOWN, None
            if type(ident) is tuple:
                values = dict(zip(plan.names, ident, strict=True))
            elif isinstance(ident, (dict, list)):
                return NOT_JUDGED, None
            else:
                (name,) = plan.names
                values, ident = {name: ident}, (ident,)
            if is_in_identity_map(session, plan.mapper, ident):
                return NOT_JUDGED, None
            bind = session.get_bind(mapper=plan.mapper, clause=plan.statement)
        except Exception:  # the real get raises it again
            return NOT_JUDGED, None
        options = getattr(session, "execution_options", None)  # 2.1 only
        doubt = option_doubt(options) if options else None
        return self._judge(session, bind, lookup, values, doubt, None), self._guarded_keys[
            lookup.index
        ]

    def _judge(
        self,
        session: Session,
        bind: Any,
        lookup: Lookup,
        values: Mapping[str, Any],
        doubt: str | None,
        plan: Plan | None,
    ) -> str:
        """The verdict on one lookup, which is also counted."""
        manager = self._manager
        guarded = self._guarded_keys[lookup.index]
        manager.resting = False
        engine = manager.engine
        if bind is not engine and not (isinstance(bind, Engine) and bind.pool is engine.pool):
            doubt = "other_bind"
        elif not manager.enabled:
            doubt = "disabled"
        elif not manager.connections.work_in_any_thread:
            manager.tend_in_lookup(guarded)
        synced = guarded.synced
        if doubt or synced is None:
            if not doubt:
                manager.call_for_repair()
            guarded.counts.bypassed[doubt or "not_ready"] += 1
            return UNKNOWN

        keys = lookup.keys(values, synced.kinds)
        if keys is None:
            guarded.counts.bypassed["value"] += 1
            return UNKNOWN
        if not _may_hold(synced, keys):
            sound = plan is None or plan.accepts(values, lookup)
            doubt = self._doubt(session, bind, guarded, synced) if sound else "value"
            if not doubt and not _may_hold(synced, keys):  # the poll may have brought it
                guarded.counts.skipped += 1
                return ABSENT
        if doubt:
            guarded.counts.bypassed[doubt] += 1
            return UNKNOWN
        guarded.counts.passed += 1
        return PASSED if lookup.alone and len(keys) == 1 else UNKNOWN

    def _doubt(
        self, session: Session, bind: Engine, guarded: GuardedKey, synced: SyncedFilter
    ) -> str | None:
        manager = self._manager
        shadowed = synced.may_be_shadowed
        if doubt := session_doubt(manager.backend, manager.watch, session, bind, synced):
            return doubt
        needs_one = manager.backend.polls.need_callers_connection
        callers = held_connection(session, bind) if needs_one else None
        if doubt := manager.prover.doubt(guarded, synced, callers):
            return doubt
        if synced.may_be_shadowed > shadowed:  # the poll has just found a namesake
            return session_doubt(manager.backend, manager.watch, session, bind, synced)
        return None


def _may_hold(synced: SyncedFilter, keys: Sequence[str]) -> bool:
    return keys[0] in synced.bloom if len(keys) == 1 else any(synced.bloom.contains_many(keys))
