"""Who is asking: a session or a connection. Before a skip, each does what the query would have."""

from collections.abc import Mapping
from typing import Any, Protocol

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._lookups.statements.plans import Plan
from bloomguard.sql._proof.session import connection_doubt, connection_needed, session_doubt
from bloomguard.sql._sqlalchemy.connections import begin_as_a_statement_would
from bloomguard.sql._sqlalchemy.sessions import (
    begin_as_a_query_would,
    bind_for,
    connections_of,
    flush_as_a_query_would,
    has_unflushed,
    remember_bind,
)
from bloomguard.sql._upkeep.manager import FilterManager


class QueryFailed(Exception):
    """Its cause is an error that the query would have raised, and might not raise a second time."""


class Caller(Protocol):
    def prepare(self, manager: FilterManager, plan: Plan) -> str | None:
        """Flush and begin, as the query would. Returns a doubt."""

    def doubt(
        self, manager: FilterManager, synced: SyncedFilter
    ) -> tuple[Connection | None, str | None]:
        """The caller's connection, if it has or needs one, and why the filter may not fit."""

    def may_have_used(self, manager: FilterManager) -> bool:
        """Whether the query may have gone to the guarded database."""


class SessionCaller:
    __slots__ = ("_bind", "_bind_arguments", "_options", "_session", "_statement")

    def __init__(
        self,
        session: Session,
        statement: Any,
        options: Mapping[str, Any],
        bind_arguments: Mapping[str, Any] | None,
    ) -> None:
        self._session, self._statement = session, statement
        self._options, self._bind_arguments = options, bind_arguments

    def prepare(self, manager: FilterManager, plan: Plan) -> str | None:
        session = self._session
        if doubt := begin_as_a_query_would(session):
            return doubt
        try:
            if has_unflushed(session):
                if plan.rendered.has_late_values:
                    return "own_writes"
                flush_as_a_query_would(session, self._statement, self._options)
            self._bind = bind = bind_for(session, self._statement, self._bind_arguments)
        except Exception as error:
            raise QueryFailed from error
        remember_bind(session, bind)
        return None if bind is manager.engine or _is_guarded(manager, bind) else "other_bind"

    def doubt(
        self, manager: FilterManager, synced: SyncedFilter
    ) -> tuple[Connection | None, str | None]:
        backend, watch, session = manager.backend, manager.watch, self._session
        try:
            connection = connection_needed(backend, watch, session, self._bind, synced)
        except Exception as error:
            raise QueryFailed from error
        if connection is None:
            return None, session_doubt(backend, watch, session, self._bind)
        doubt = begin_as_a_statement_would(connection) if connection is self._bind else None
        return connection, doubt or connection_doubt(backend, watch, session, connection, synced)

    def may_have_used(self, manager: FilterManager) -> bool:
        binds = connections_of(self._session)
        return not binds or any(_is_guarded(manager, bind) for bind in binds)


class ConnectionCaller:
    __slots__ = ("_connection",)

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def prepare(self, manager: FilterManager, plan: Plan) -> str | None:
        try:
            return begin_as_a_statement_would(self._connection)
        except Exception as error:
            raise QueryFailed from error

    def doubt(
        self, manager: FilterManager, synced: SyncedFilter
    ) -> tuple[Connection | None, str | None]:
        connection = self._connection
        return connection, connection_doubt(
            manager.backend, manager.watch, None, connection, synced
        )

    def may_have_used(self, manager: FilterManager) -> bool:
        return True


def _is_guarded(manager: FilterManager, bind: Any) -> bool:
    return getattr(getattr(bind, "engine", None), "pool", None) is manager.engine.pool
