"""Watches what the application's connections do, which a poll on ours cannot see.

These listeners run inside the application's own calls, so they never raise.
"""

import weakref
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Dialect, Engine, event
from sqlalchemy.engine import ExceptionContext

from bloomguard._runtime.catching import or_none
from bloomguard._runtime.logs import logger
from bloomguard._runtime.worker import STEP_PATIENCE
from bloomguard.sql._engine.differences import Differences, difference_of
from bloomguard.sql._engine.failures import DatabaseAttempt, describe
from bloomguard.sql._engine.inspections import Inspections
from bloomguard.sql._engine.row_changes import changes_nothing, may_use_database, row_change
from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.sql_text import (
    LONGEST_CACHED,
    Effect,
    effect_of,
    keeps_locks,
    only_changes_rows,
    returns_to_savepoint,
)
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._engine.writes import OwnWrites
from bloomguard.sql._outcome import Reason
from bloomguard.sql._sqlalchemy.connections import (
    driver_connection_of,
    is_streamed,
    listen_for_dispose,
    make_connections_of_class,
)
from bloomguard.sql._sqlalchemy.tracing import TracedConnection, inserted_rows, statement_listener

OWN_QUESTION = "bloomguard_own_question"  # an execution option of a statement that changes nothing
OWN_DDL = "bloomguard_own_ddl"  # and of one that leaves its connection set up as it was
_STATEMENT_EVENTS = ("do_execute", "do_executemany", "do_execute_no_params")
_MOST_ROUTINE = 2_000
_MOST_ROWS_NOTED = 100


class OwnEngine(Engine):
    """Marks the guard's statements, which the application's engine listeners never see."""


class WatchedConnection(TracedConnection):
    """One whose whole past is known. A watched engine's new connections are of this class."""

    def note_driver_access(self) -> None:
        TransactionState.of(self).doubt = Reason.DRIVER_ACCESS
        Inspections.revoke(self)
        if watch := watch_of(self):
            watch.note_write(self)

    def commit_prepared(self, xid: Any, recover: bool = False) -> None:
        if watch := watch_of(self):
            watch.note_write(self)
        super().commit_prepared(xid, recover)


class AnnouncedConnection(WatchedConnection):
    """Tells a watch that follows the pool that what has been checked out is watched."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        if watch := watch_of(self):
            watch.inspections.renew(self)
            if watch.writes and watch.hears_every_statement(self.dialect):
                watch.ignore(self)


class OwnQuery(Connection):
    """One from the application's pool, on which the guard only reads."""


class EngineWatch:
    """One for each engine, for good: removing a listener can fail another thread's query.

    It must not hold the engine: the dialect holds it, and SQLAlchemy's caches hold dialects.
    """

    def __init__(self, engine: Engine) -> None:
        vars(engine.dialect)["_bloomguard_watch"] = self
        self.differences = Differences()
        self.driver_begins = False  # so that a transaction's first read takes a lock or snapshot
        self.on_dispose: weakref.WeakKeyDictionary[Any, Callable[[Any, float], None]]
        self.on_dispose = weakref.WeakKeyDictionary()
        self.writes: OwnWrites | None = None  # kept only for guards that need them
        self._connection_class = WatchedConnection
        self.inspections = Inspections()
        self._routine: dict[str, bool] = {}  # SQL that needs no look of ours: does it write?
        self._listener = statement_listener(self._routine, self._on_statement)
        for name in _STATEMENT_EVENTS:
            event.listen(engine, name, self._listener)
        listen_for_dispose(engine, self._on_dispose)
        event.listen(engine, "handle_error", self._on_error)

    @staticmethod
    def of(engine: Engine) -> "EngineWatch":
        watch = for_engine(engine, "watch", lambda: EngineWatch(engine))
        make_connections_of_class(engine, watch._connection_class)  # only once it is listening
        return watch

    def follow_writes(self, engine: Engine) -> OwnWrites:
        if self.writes is None:
            self.writes = OwnWrites()
            self._routine.clear()
            self.writes.follow(engine)
            self._announce_connections(engine)
        return self.writes

    def commit_mark(self) -> int | None:
        return self.writes.mark() if self.writes else 0

    def hears_every_statement(self, dialect: Dialect) -> bool:
        """An earlier listener could run a statement itself, and so hide it from ours."""
        for name in _STATEMENT_EVENTS:
            if next(iter(getattr(dialect.dispatch, name)), None) is not self._listener:
                return False
        return True

    def ignore(self, connection: Connection) -> None:
        """It is one of the guard's own, or one whose writes will be noticed."""
        if self.writes:
            self.writes.unheard.discard(id(driver_connection_of(connection)))

    def note_write(self, connection: Connection) -> None:
        """Of anything."""
        if self.writes and (driver_connection := driver_connection_of(connection)) is not None:
            self.writes.note(driver_connection)

    def grant_pass(self, connection: Connection) -> None:
        self.inspections.grant(connection)
        self._announce_connections(connection.engine)

    def _announce_connections(self, engine: Engine) -> None:
        self._connection_class = AnnouncedConnection
        make_connections_of_class(engine, AnnouncedConnection)

    def _on_statement(self, context: object, sql: object) -> None:
        connection = getattr(context, "root_connection", None)
        if connection is None or type(connection.engine) is OwnEngine:
            return
        options = getattr(context, "execution_options", {})
        if options.get(OWN_QUESTION):
            return
        effect, transaction = effect_of(sql), TransactionState.of(connection)  # which dates it
        if type(sql) is str and len(sql) <= LONGEST_CACHED:
            self._learn(sql, effect)
        if effect is Effect.READS:
            transaction.has_read = True
        elif effect is Effect.BEGINS:
            transaction.has_begun = True
        elif effect is not Effect.READS_NO_TABLE and type(connection) is not OwnQuery:
            transaction.writes += 1
            # A streamed statement may write as it is fetched.
            if effect is Effect.SETS_UP or is_streamed(context):
                transaction.doubt = transaction.doubt or Reason.OWN_WRITES
            if transaction.has_failed and returns_to_savepoint(sql):
                transaction.has_failed = False
            if transaction.holds_log and not keeps_locks(sql):
                transaction.holds_log = ()
            is_understood = self.writes and self._note_change(self.writes, connection, context, sql)
            if effect is Effect.SETS_UP and not options.get(OWN_DDL):
                self.differences.mark(connection, may_move_names=True)
            elif not is_understood and connection.dialect.name in ("mysql", "mariadb"):
                # It has too many ways to set a session up, and no poll that would show one.
                self.differences.mark(connection, may_move_names=may_use_database(sql))

    def _note_change(
        self, writes: OwnWrites, connection: Connection, context: object, sql: object
    ) -> bool:
        """False if the statement may do anything."""
        change = None
        if type(sql) is str and writes.key_columns:
            change = row_change(sql)
            if change is None and changes_nothing(sql):
                return True
        if change is None or (
            (difference := difference_of(connection)) and difference.may_move_names
        ):
            self.note_write(connection)
        else:
            columns = change.verb == "insert" and writes.key_columns.get(change.bare_table)
            rows = or_none(inserted_rows, context, _MOST_ROWS_NOTED, columns) if columns else None
            writes.note(driver_connection_of(connection), change, rows)
        return change is not None

    def _learn(self, sql: str, effect: Effect) -> None:
        if effect is Effect.READS or (only_changes_rows(sql) and not self.writes):
            if len(self._routine) >= _MOST_ROUTINE:
                self._routine.clear()
            self._routine[sql] = effect is not Effect.READS
            if self.writes and effect is not Effect.READS:  # another thread has just set that
                self._routine.clear()

    def _on_dispose(self, engine: Engine) -> None:
        self.inspections.forget_pool()
        self.let_go(engine, STEP_PATIENCE)

    def let_go(self, engine: Engine, patience: float) -> None:
        """Have the engine's guards close their connections, until the next miss."""
        for owner, method in list(self.on_dispose.items()):
            with DatabaseAttempt(engine.dialect) as attempt:
                method(owner, patience)
            if attempt.error:
                logger.warning(
                    "closing a guard's connection failed with %s", describe(attempt.error)
                )

    def _on_error(self, context: ExceptionContext) -> None:
        if context.connection is not None:
            transaction = TransactionState.of(context.connection)
            transaction.writes += 1
            transaction.has_failed = True


def watch_of(connection: Connection) -> EngineWatch | None:
    return vars(connection.dialect).get("_bloomguard_watch")
