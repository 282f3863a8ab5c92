"""Connects a guard to an Engine, whose connections then ask it before each query."""

from typing import Any

from sqlalchemy import Engine, Result, Select

from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.watch import WatchedConnection, session_class_on, watch_of
from bloomguard.sql._lookups.answers import Answerer
from bloomguard.sql._lookups.attach import is_attached
from bloomguard.sql._lookups.statements.concerns import is_query
from bloomguard.sql._sqlalchemy.connections import (
    AskingConnection,
    is_run_by_the_orm,
    make_connections_of_class,
)
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet


class GuardedConnection(AskingConnection, WatchedConnection):
    def __init__(self, engine: Engine, *arguments: Any, **keywords: Any) -> None:
        self._answerers = _answerers(engine)
        super().__init__(engine, *arguments, **keywords)
        if watch := watch_of(self):
            watch.ignore(self)
            watch.inspections.renew(self)

    def decide(self, statement: Any, parameters: Any, options: Any) -> Any:
        decision = None
        if isinstance(statement, Select) or is_query(statement):
            for answerer in self._answerers:
                if self._was_judged_in_session(answerer, statement, options):
                    continue
                answer = answerer.on_select(self, statement, parameters, options)
                if isinstance(answer, Result):
                    if self.dialect.is_async:  # AsyncConnection insists on an await
                        wait_in_greenlet(_nothing())
                    return answer
                decision = answer or decision
        return decision

    def _was_judged_in_session(self, answerer: Answerer, statement: Any, options: Any) -> bool:
        cls = session_class_on(self)
        if cls is None or not (answerer.just_judged == id(statement) or is_run_by_the_orm(options)):
            return False
        answerer.just_judged = 0
        return is_attached(answerer, cls)


def attach(answerer: Answerer, engine: Engine) -> None:
    answerers = _answerers(engine)
    if answerer not in answerers:
        answerers.append(answerer)
    make_connections_of_class(engine, GuardedConnection)


def detach(answerer: Answerer, engine: Engine) -> None:
    answerers = _answerers(engine)
    answerers[:] = [other for other in answerers if other is not answerer]


def _answerers(engine: Engine) -> list[Answerer]:
    return for_engine(engine, "answerers", list)


async def _nothing() -> None:
    pass
