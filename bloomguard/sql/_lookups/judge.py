"""Answers a session's lookups: probe the filter, clear every doubt, probe again.

Anything unexpected leaves the lookup to the database, which raises again if the caller is at fault.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from sqlalchemy import Engine, Result, Select, bindparam, inspect, select
from sqlalchemy.exc import DBAPIError, TimeoutError
from sqlalchemy.orm import Mapper, Session

from bloomguard._common.process import SAME_PROCESS, notice_fork
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._lookups.statements.plans import Lookup, NoPlan, Plan, Planner
from bloomguard.sql._proof.guarded_key import HITS_BEFORE_RESTING, GuardedKey
from bloomguard.sql._proof.session import (
    CHECKED,
    MISFITS,
    held_connection,
    option_doubt,
    session_doubt,
)
from bloomguard.sql._sqlalchemy.results import watch_for_no_rows
from bloomguard.sql._sqlalchemy.sessions import (
    begin_as_a_query_would,
    bind_for,
    connections_of,
    is_in_identity_map,
    merged_options,
    remember_bind,
)
from bloomguard.sql._upkeep.manager import FilterManager

ABSENT: Final = "absent"
NOT_JUDGED: Final = "not judged"  # of a get() whose SELECT is needed to tell

# ABSENT, or else the database answers, and a function may be waiting to hear that it found nothing.
Verdict = str | Callable[[], None] | None

_JUDGED_WHILE_RESTING = 13  # one lookup in so many; a prime, so as to fall in with no pattern
# Raised by the session's own connection, when it is taken from the pool to be checked.
_AS_THE_QUERY_WOULD = (DBAPIError, TimeoutError)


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
        self.planner = Planner(manager.guarded_keys, manager.backend.binding)
        self._get_plans: dict[Any, GetPlan] = {}

    def recognises(self, statement: Select[Any]) -> bool:
        try:
            return isinstance(self.planner.plan(statement), Plan)
        except Exception:
            return False

    def on_select(
        self,
        session: Session,
        statement: Select[Any],
        parameters: Any,
        options: Mapping[str, Any],
        bind_arguments: Mapping[str, Any] | None,
    ) -> Result[Any] | Callable[[Result[Any]], None] | None:
        """The result if a key is absent; otherwise perhaps a function to show the real one to."""
        try:
            plan, values = self.planner.plan_and_values(statement, parameters)
            if isinstance(plan, NoPlan):
                for index in plan.indexes:
                    self._guarded_keys[index].counts.bypassed[plan.reason] += 1
                return None
            if_no_rows, has_filter = None, True
            for lookup in plan.lookups:
                guarded = self._guarded_keys[lookup.index]
                if guarded.hits_in_a_row >= HITS_BEFORE_RESTING and _rests(guarded):
                    continue
                in_force = merged_options(session, statement, options)
                doubt = option_doubt(in_force) if in_force else None
                verdict = self._judge(
                    session, lookup, values, doubt, plan, statement, bind_arguments
                )
                if verdict is ABSENT:
                    return plan.make_result()
                if callable(verdict):
                    if_no_rows, has_filter = verdict, guarded.synced is not None
        except _AS_THE_QUERY_WOULD:
            raise
        except Exception:
            return None
        return functools.partial(_watch, if_no_rows, plan, has_filter) if if_no_rows else None

    def on_get(self, session: Session, entity: Any, ident: Any) -> Verdict:
        """The verdict on `session.get`, without building its SELECT."""
        try:
            plan = self._get_plans.get(entity)
            if plan is None:
                plan = self._get_plans[entity] = GetPlan(inspect(entity), self.planner)
            if (lookup := plan.lookup) is None:
                return None
            if type(ident) is tuple:
                values = dict(zip(plan.names, ident, strict=True))
            elif isinstance(ident, (dict, list)):
                return NOT_JUDGED
            else:
                (name,) = plan.names
                values, ident = {name: ident}, (ident,)
            if is_in_identity_map(session, plan.mapper, ident):
                return NOT_JUDGED
            guarded = self._guarded_keys[lookup.index]
            if guarded.hits_in_a_row >= HITS_BEFORE_RESTING and _rests(guarded):
                return None
            options = getattr(session, "execution_options", None)  # 2.1 only
            doubt = option_doubt(options) if options else None
            return self._judge(session, lookup, values, doubt, None, plan.statement, None)
        except _AS_THE_QUERY_WOULD:
            raise
        except Exception:
            return NOT_JUDGED

    def _judge(
        self,
        session: Session,
        lookup: Lookup,
        values: Mapping[str, Any],
        doubt: str | None,
        plan: Plan | None,
        statement: Select[Any],
        bind_arguments: Mapping[str, Any] | None,
    ) -> Verdict:
        """The verdict on one lookup, which is also counted."""
        if not SAME_PROCESS[0]:
            notice_fork()
        manager = self._manager
        guarded = self._guarded_keys[lookup.index]
        counts = guarded.counts
        if doubt or not manager.enabled:
            counts.bypassed[doubt if manager.enabled and doubt else "disabled"] += 1
            return None
        if manager.scheduler.works_in_lookups:
            manager.scheduler.tend_in_lookup(guarded)
        if (synced := guarded.synced) is None:
            counts.bypassed["not_ready"] += 1
            guarded.hits_in_a_row += 1
            return functools.partial(self._after_miss, session, guarded, False)
        if (keys := lookup.keys(values, synced.kinds)) is None:
            counts.bypassed["value"] += 1
            return None

        if not _may_hold(synced, keys):
            guarded.hits_in_a_row = 0
            sound = plan is None or plan.accepts(values, lookup)
            if doubt := begin_as_a_query_would(session) if sound else "value":
                counts.bypassed[doubt] += 1
                return None
            bind = bind_for(session, statement, bind_arguments)
            doubt = self._doubt(session, bind, guarded, synced)
            if doubt in (None, CHECKED) and not _may_hold(synced, keys):  # a poll may bring it
                if doubt:
                    counts.bypassed[doubt] += 1
                else:
                    counts.skipped += 1
                return ABSENT
            remember_bind(session, bind)
            if doubt and doubt is not CHECKED:
                counts.bypassed[doubt] += 1
                return None
        counts.passed += 1
        guarded.hits_in_a_row += 1
        if lookup.alone and len(keys) == 1:  # otherwise no rows does not show that it is absent
            return functools.partial(self._after_miss, session, guarded, True)
        return None

    def _doubt(
        self, session: Session, bind: Any, guarded: GuardedKey, synced: SyncedFilter
    ) -> str | None:
        manager = self._manager
        if bind is not manager.engine and not self._is_guarded(bind):
            return "other_bind"
        backend, shadowed = manager.backend, synced.may_be_shadowed
        checked = session_doubt(backend, manager.watch, session, bind, synced)
        if checked and checked is not CHECKED:
            if checked in MISFITS:
                manager.prover.check_now_and_then(guarded, synced)
            return checked
        guarded.misses += 1
        callers = held_connection(session, bind) if backend.polls.need_callers_connection else None
        if doubt := manager.prover.doubt(guarded, synced, callers):
            return doubt
        if synced.may_be_shadowed > shadowed:  # the poll has just found a namesake
            return session_doubt(backend, manager.watch, session, bind, synced) or checked
        return checked

    def _is_guarded(self, bind: Any) -> bool:
        return isinstance(bind, Engine) and bind.pool is self._manager.engine.pool

    def _after_miss(self, session: Session, guarded: GuardedKey, passed: bool) -> None:
        """The database found nothing. That is what wakes a key, and what shows a spoiled filter."""
        binds = connections_of(session)
        if not binds or any(map(self._is_guarded, binds)):
            guarded.hits_in_a_row = 0
            guarded.misses += 1
            guarded.counts.false_positives += passed
            self._manager.scheduler.request(guarded)


def _watch(
    if_no_rows: Callable[[], None], plan: Plan, has_filter: bool, result: Result[Any]
) -> None:
    is_watched = watch_for_no_rows(result, if_no_rows, summary=bool(plan.rows_if_absent))
    if not (is_watched or has_filter):
        if_no_rows()  # it may have been a miss, and without a filter we could never tell


def _rests(guarded: GuardedKey) -> bool:
    if guarded.hits_in_a_row % _JUDGED_WHILE_RESTING == 0:
        return False
    guarded.hits_in_a_row += 1
    guarded.counts.bypassed["resting"] += 1
    return True


def _may_hold(synced: SyncedFilter, keys: Sequence[str]) -> bool:
    return keys[0] in synced.bloom if len(keys) == 1 else any(synced.bloom.contains_many(keys))
