"""Answers a statement or a `session.get`, by the judge's verdict on each way in which it can miss.

Anything unexpected leaves the lookup to the database, which raises again if the caller is at fault.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Final, NoReturn

from sqlalchemy import Connection, Result, bindparam, inspect, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Mapper, Session

from bloomguard.sql._lookups.callers import Caller, ConnectionCaller, QueryFailed, SessionCaller
from bloomguard.sql._lookups.judge import ABSENT, Judge, Maybes, Verdict
from bloomguard.sql._lookups.statements.plans import NoPlan, Plan, Planner
from bloomguard.sql._proof.session import option_doubt
from bloomguard.sql._sqlalchemy.connections import is_run_by_the_orm
from bloomguard.sql._sqlalchemy.results import watch_for_no_rows
from bloomguard.sql._sqlalchemy.sessions import is_in_identity_map, merged_options
from bloomguard.sql._sqlalchemy.statements import Rewritten, has_loader_options, with_list
from bloomguard.sql._upkeep.manager import FilterManager

NOT_JUDGED: Final = "not judged"  # of a get() whose SELECT is needed to tell

_NO_OPTIONS: Mapping[str, Any] = {}

# The result; a statement to run in its place; or perhaps a function to show the real result to.
Answer = Result[Any] | Rewritten | Callable[[Result[Any]], None] | None


class GetPlan:
    """`session.get` for one mapped class, as the SELECT that it would run."""

    def __init__(self, mapper: Mapper[Any], planner: Planner) -> None:
        if not isinstance(mapper, Mapper):
            raise TypeError("not a mapped class")
        self.names = [f"key_{n}" for n in range(len(mapper.primary_key))]
        parts = zip(mapper.primary_key, self.names, strict=True)
        self.mapper = mapper
        self.statement = select(mapper).where(*(c == bindparam(n, type_=c.type) for c, n in parts))
        self.plan = planner.plan(self.statement)
        ways = self.plan.ways if isinstance(self.plan, Plan) else []
        self.way = next((way for way in ways if way[0].names <= set(self.names)), None)


class Answerer:
    """One for each guard."""

    def __init__(self, manager: FilterManager) -> None:
        self.manager = manager
        self.planner = Planner(manager.guarded_keys, manager.backend.binding)
        self.just_judged = 0  # the id of a statement that is on its way from a session
        self.judge = Judge(manager)
        self._get_plans: dict[Any, GetPlan] = {}

    def recognises(self, statement: Any) -> bool:
        try:
            return isinstance(self.planner.plan(statement), Plan)
        except Exception:
            return False

    def on_select(
        self,
        asker: Session | Connection,
        statement: Any,
        parameters: Any,
        options: Mapping[str, Any],
        bind_arguments: Mapping[str, Any] | None = None,
    ) -> Answer:
        if self.judge.to_overlook > 0:
            self.judge.to_overlook -= 1
            return None
        try:
            plan, values = self.planner.plan_and_values(statement, parameters)
            if isinstance(plan, NoPlan):
                self._count(plan)
                return None
            answer: Answer = None
            for way in plan.ways:
                if self.judge.rests(way):
                    continue
                caller: Caller
                if isinstance(asker, Connection):
                    own = statement.get_execution_options()
                    in_force = own.union(options) if options else own
                    caller = ConnectionCaller(asker)
                else:
                    in_force = merged_options(asker, statement, options)
                    caller = SessionCaller(asker, statement, in_force, bind_arguments)
                doubt = option_doubt(in_force) if in_force else None
                verdict = self.judge.verdict(caller, plan, way, values, doubt)
                if verdict is ABSENT:
                    if not isinstance(asker, Connection):
                        return plan.make_result()
                    if is_run_by_the_orm(options):
                        return plan.rendered.for_the_orm(plan.rows_if_absent)
                    return plan.make_core_result()
                if isinstance(verdict, Maybes):
                    return _shortened(statement, parameters, way[0].list_name, values, verdict)
                if callable(verdict):
                    has_filter = self.judge.guarded_keys[way[0].index].synced is not None
                    answer = functools.partial(_watch, verdict, plan, has_filter)
            return answer
        except QueryFailed as failure:
            error = failure.__cause__
        except DBAPIError:  # from checking the caller's own connection
            raise
        except Exception:
            return None
        _raise(error)

    def on_get(self, session: Session, entity: Any, ident: Any) -> Verdict:
        """The verdict on `session.get`, without building its SELECT."""
        if self.judge.to_overlook > 0:
            self.judge.to_overlook -= 1
            return None
        try:
            get = self._get_plans.get(entity)
            if get is None:
                get = self._get_plans[entity] = GetPlan(inspect(entity), self.planner)
            plan, way = get.plan, get.way
            if isinstance(plan, NoPlan) and not plan.indexes:
                return None
            if type(ident) is not tuple:
                ident = (ident,)  # a dict or a list then raises, since it cannot be hashed
            if is_in_identity_map(session, get.mapper, ident):
                return NOT_JUDGED
            if isinstance(plan, NoPlan):
                self._count(plan)
                return None
            if way is None:
                return NOT_JUDGED
            if self.judge.rests(way):
                return None
            names = get.names
            is_single = len(ident) == len(names) == 1
            values = {names[0]: ident[0]} if is_single else dict(zip(names, ident, strict=True))
            options = getattr(session, "execution_options", _NO_OPTIONS)  # 2.1 only
            caller = SessionCaller(session, get.statement, options, None)
            doubt = option_doubt(options) if options else None
            return self.judge.verdict(caller, plan, way, values, doubt)
        except QueryFailed as failure:
            error = failure.__cause__
        except DBAPIError:
            raise
        except Exception:
            return NOT_JUDGED
        _raise(error)

    def _count(self, plan: NoPlan) -> None:
        for index in plan.indexes:
            self.judge.guarded_keys[index].counts.bypassed[plan.reason] += 1


def _raise(error: BaseException | None) -> NoReturn:
    """Outside any handler of ours, so that its context stays as it was."""
    raise error or AssertionError


def _shortened(
    statement: Any, parameters: Any, name: Any, values: Mapping[str, Any], maybes: Maybes
) -> Rewritten | None:
    if parameters and name in parameters:  # a loader's criteria could use it too
        if has_loader_options(statement):
            return None
        return Rewritten(statement, {**parameters, name: maybes.values}, maybes.are_still_all)
    shorter = with_list(statement, values[name], maybes.values)
    return None if shorter is None else Rewritten(shorter, parameters, maybes.are_still_all)


def _watch(
    if_no_rows: Callable[[], None], plan: Plan, has_filter: bool, result: Result[Any]
) -> None:
    is_watched = watch_for_no_rows(result, if_no_rows, summary=bool(plan.rows_if_absent))
    if not (is_watched or has_filter):
        if_no_rows()  # it may have been a miss, and without a filter we could never tell
