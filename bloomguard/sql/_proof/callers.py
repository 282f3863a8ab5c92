"""Who is asking: a session or a connection. Before a skip, each does what the query would have.

Whatever that raises, such as a failed flush, is the application's to see.
"""

import abc
from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import Connection, Engine, Executable, Result
from sqlalchemy.orm import Session

from bloomguard.sql._backends.base import Database
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._outcome import Reason
from bloomguard.sql._proof.visibility import connection_doubt, needs_connection, session_doubt
from bloomguard.sql._sqlalchemy.compiling import Answers
from bloomguard.sql._sqlalchemy.connections import begin_as_a_statement_would, is_run_by_the_orm
from bloomguard.sql._sqlalchemy.results import Parameters
from bloomguard.sql._sqlalchemy.sessions import (
    begin_as_a_query_would,
    bind_as_a_query_would,
    connect,
    connections_of,
    flush_as_a_query_would,
    has_unflushed,
    merged_options,
)

Options = Mapping[str, object]


class Caller(abc.ABC):
    __slots__ = ("options", "parameters", "statement")

    statement: Executable
    parameters: Parameters
    options: Options  # in force, but for those of the engine and the connection

    @abc.abstractmethod
    def prepare(self, database: Database, has_late_values: bool) -> Reason | None:
        """Flush and begin, as the query would. Returns a doubt."""

    @abc.abstractmethod
    def doubt(
        self, database: Database, synced: SyncedFilter
    ) -> tuple[Connection | None, Reason | None]:
        """The caller's connection, if it has or needs one, and why the filter may not fit."""

    @abc.abstractmethod
    def result_maker(self, answers: Answers) -> Callable[[], Result[Any]]: ...

    def may_have_used(self, engine: Engine) -> bool:
        """Whether the query may have gone to this engine's database."""
        return True


class SessionCaller(Caller):
    __slots__ = ("_bind", "_bind_arguments", "_session")

    def __init__(
        self,
        session: Session,
        statement: Executable,
        parameters: Parameters,
        options: Options,
        bind_arguments: Options | None,
    ) -> None:
        self._session, self._bind_arguments = session, bind_arguments
        self.statement, self.parameters = statement, parameters
        self.options = merged_options(session, statement, options)

    def prepare(self, database: Database, has_late_values: bool) -> Reason | None:
        session = self._session
        if not begin_as_a_query_would(session):
            return Reason.FAILED_TRANSACTION
        if has_unflushed(session):
            if has_late_values:
                return Reason.OWN_WRITES
            flush_as_a_query_would(session, self.statement, self.options)
        self._bind = bind = bind_as_a_query_would(session, self.statement, self._bind_arguments)
        if bind is not database.engine:
            if not _shares_pool(bind, database.engine):
                return Reason.OTHER_BIND
            EngineWatch.of(bind.engine)  # `execution_options` may have made it before the guard
        return None

    def doubt(
        self, database: Database, synced: SyncedFilter
    ) -> tuple[Connection | None, Reason | None]:
        session, bind = self._session, self._bind
        if held := connections_of(session).get(bind):
            connection = held[0]
        elif isinstance(bind, Connection) or needs_connection(database, session, bind, synced):
            connection = connect(session, bind)
        else:  # the usual case, which leaves the pool alone
            return None, session_doubt(database, session, bind)
        if isinstance(bind, Connection) and not begin_as_a_statement_would(connection):
            return connection, Reason.FAILED_TRANSACTION
        return connection, connection_doubt(database, session, connection, synced)

    def result_maker(self, answers: Answers) -> Callable[[], Result[Any]]:
        return answers.in_session

    def may_have_used(self, engine: Engine) -> bool:
        binds = connections_of(self._session)
        return not binds or any(_shares_pool(bind, engine) for bind in binds)


class ConnectionCaller(Caller):
    __slots__ = ("_connection",)

    def __init__(
        self,
        connection: Connection,
        statement: Executable,
        parameters: Parameters,
        options: Options,
    ) -> None:
        self._connection, self.statement, self.parameters = connection, statement, parameters
        self.options = {**statement.get_execution_options(), **options}

    def prepare(self, database: Database, has_late_values: bool) -> Reason | None:
        return None if begin_as_a_statement_would(self._connection) else Reason.FAILED_TRANSACTION

    def doubt(
        self, database: Database, synced: SyncedFilter
    ) -> tuple[Connection | None, Reason | None]:
        return self._connection, connection_doubt(database, None, self._connection, synced)

    def result_maker(self, answers: Answers) -> Callable[[], Result[Any]]:
        return answers.for_the_orm if is_run_by_the_orm(self.options) else answers.on_connection


def _shares_pool(bind: object, engine: Engine) -> bool:
    return getattr(getattr(bind, "engine", None), "pool", None) is engine.pool
