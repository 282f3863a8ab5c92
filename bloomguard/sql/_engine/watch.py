"""Watches what the application's connections do, which a poll on ours cannot see.

These listeners run inside the application's own calls, so they never raise.
"""

import weakref
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.pool import PoolProxiedConnection

from bloomguard._common.reports import logger
from bloomguard.sql._engine.inspections import Inspections
from bloomguard.sql._engine.shared import for_engine
from bloomguard.sql._engine.sql_text import Effect, effect_of, keeps_locks, returns_to_savepoint
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._sqlalchemy.connections import (
    is_asked_by_sqlalchemy,
    is_streamed,
    listen_for_dispose,
    pool_info,
    pooled,
)
from bloomguard.sql._sqlalchemy.sessions import was_opened_by

_STATEMENT_EVENTS = ("do_execute", "do_executemany", "do_execute_no_params")
_READS, _READS_NO_TABLE = Effect.READS, Effect.READS_NO_TABLE


class OwnEngine(Engine):
    """Marks the guard's statements, which the application's engine listeners never see."""


class WatchedConnection(Connection):
    """One whose whole past is known. It notices when the driver's own is taken from it."""

    @property
    def connection(self) -> PoolProxiedConnection:
        if not is_asked_by_sqlalchemy():
            TransactionState.of(self).doubt = "driver_access"
            Inspections.revoke(self)
            if watch := watch_of(self):
                watch.note_write(self)
        return super().connection

    @property
    def info(self) -> Any:
        return pooled(self).info


class OwnQuery(Connection):
    """One from the application's pool, on which the guard only reads."""


class Difference:
    """While one exists, some connection may not be set up as the guard's are."""


class EngineWatch:
    """One for each engine, for good: removing a listener can fail another thread's query.

    It must not hold the engine: the dialect holds it, and SQLAlchemy's caches hold dialects.
    """

    def __init__(self, engine: Engine) -> None:
        vars(engine.dialect)["_bloomguard_watch"] = self
        self.differences: weakref.WeakSet[Difference] = weakref.WeakSet()
        self.driver_begins = False  # so that a transaction's first read takes a lock or snapshot
        self.on_dispose: weakref.WeakKeyDictionary[Any, Callable[[Any], None]]
        self.on_dispose = weakref.WeakKeyDictionary()
        self.commits = 0
        self._may_commit: set[int] | None = None  # pool entries, by the id() of their info
        self.inspections = Inspections()
        if engine.dialect.name == "sqlite":  # no other's functions belong to the connection
            self.inspections.follow_pool(engine)
        for name in _STATEMENT_EVENTS:
            event.listen(engine, name, self._on_statement)
        listen_for_dispose(engine, self._on_dispose)
        event.listen(engine, "handle_error", self._on_error)

    @staticmethod
    def of(engine: Engine) -> "EngineWatch":
        return for_engine(engine, "watch", lambda: EngineWatch(engine))

    def count_commits(self, engine: Engine) -> None:
        """Start `commit_mark`. No event follows a commit, so the return to the pool stands in."""
        if self._may_commit is None:
            self._may_commit = set()
            event.listen(engine, "checkout", self._on_checkout)
            event.listen(engine, "checkin", self._on_checkin)
            event.listen(engine, "detach", self._on_checkin)

    def commit_mark(self) -> int | None:
        """A number that changes when this engine commits; None while it may do so unnoticed."""
        return None if self._may_commit else self.commits

    def hears_every_statement(self, dialect: Any) -> bool:
        """An earlier listener could run a statement itself, and so hide it from ours."""
        for name in _STATEMENT_EVENTS:
            first = next(iter(getattr(dialect.dispatch, name)), None)
            if getattr(first, "__self__", None) is not self:
                return False
        return True

    def ignore(self, connection: Connection) -> None:
        """It is one of the guard's own, or one whose writes will be noticed."""
        if self._may_commit:
            self._may_commit.discard(id(pool_info(connection)))

    def note_write(self, connection: Connection) -> None:
        if self._may_commit is not None and (info := pool_info(connection)) is not None:
            info["bloomguard_wrote"] = True
            self._may_commit.add(id(info))

    def _on_statement(self, cursor: Any, sql: object, *rest: Any) -> None:
        connection = getattr(rest[-1], "root_connection", None)
        if connection is None or type(connection.engine) is OwnEngine:
            return
        try:
            effect = effect_of(sql)
        except Exception:  # an object that cannot even be shown, say
            effect = Effect.SETS_UP
        if effect is _READS or effect is _READS_NO_TABLE:
            if isinstance(connection, WatchedConnection):
                self._note_read(connection, effect)
        elif effect is Effect.BEGINS:
            TransactionState.of(connection).has_begun = True
        elif type(connection) is not OwnQuery:
            transaction = TransactionState.of(connection)
            transaction.writes += 1
            # A streamed statement may write as it is fetched.
            if effect is Effect.SETS_UP or is_streamed(rest[-1]):
                transaction.doubt = transaction.doubt or "own_writes"
            if transaction.has_failed and returns_to_savepoint(sql):
                transaction.has_failed = False
            if transaction.holds_log and not keeps_locks(sql):
                transaction.holds_log = ()
            self.note_write(connection)
            if effect is Effect.SETS_UP and (info := pool_info(connection)) is not None:
                # The pool clears this when it closes the connection.
                self.differences.add(info.setdefault("bloomguard_difference", Difference()))

    def _note_read(self, connection: Connection, effect: Effect) -> None:
        transaction = TransactionState.of(connection)  # dated now: any read may keep a snapshot
        if effect is _READS:
            transaction.has_read = True
        if self._may_commit:
            info = pool_info(connection)
            if info is not None and "bloomguard_wrote" not in info:
                self._may_commit.discard(id(info))

    def _on_dispose(self, engine: Engine) -> None:
        self.inspections.forget_pool()
        for owner, method in list(self.on_dispose.items()):
            try:
                method(owner)
            except Exception as error:
                logger.warning("closing a guard's connection failed with %s", type(error).__name__)

    def _on_error(self, context: ExceptionContext) -> None:
        if context.connection is not None:
            transaction = TransactionState.of(context.connection)
            transaction.writes += 1
            transaction.has_failed = True

    def _on_checkout(self, driver_connection: Any, entry: Any, proxy: Any) -> None:
        # Unless it turns out to be a session's, it may be used through the driver.
        if self._may_commit is not None:
            self._may_commit.add(id(entry.info))

    def _on_checkin(self, driver_connection: Any, entry: Any) -> None:
        entry.info.pop("bloomguard_wrote", None)
        if self._may_commit and id(entry.info) in self._may_commit:
            self.commits += 1
            self._may_commit.discard(id(entry.info))


def watch_of(connection: Connection) -> EngineWatch | None:
    return vars(connection.dialect).get("_bloomguard_watch")


def was_set_up(connection: Connection) -> bool:
    """Whether a statement may have changed what the connection's later transactions see."""
    return "bloomguard_difference" in (pool_info(connection) or ())


def session_class_on(connection: Connection) -> type[Session] | None:
    """That of the last attached session to use it."""
    return vars(connection).get("_bloomguard_session_class")


def after_begin(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
    """Watch a connection that the session has just opened. Any other has an unknown past."""
    vars(connection)["_bloomguard_session_class"] = type(session)
    if (
        type(connection) is Connection
        and (watch := watch_of(connection))
        and was_opened_by(transaction, connection)
    ):
        connection.__class__ = WatchedConnection
        watch.inspections.renew(connection)
