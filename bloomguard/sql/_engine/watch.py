"""Watches what the application's connections do, which a poll on ours cannot see."""

import re
import time
import weakref
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Engine, event
from sqlalchemy.engine import Dialect, ExceptionContext
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.pool import PoolProxiedConnection

from bloomguard.sql._engine.sql_text import only_reads
from bloomguard.sql._sqlalchemy.connections import listen_for_dispose, pooled
from bloomguard.sql._sqlalchemy.sessions import connections_of, was_opened_by

_STATEMENT_EVENTS = ("do_execute", "do_executemany", "do_execute_no_params")
_BEGIN = re.compile(r"\s*begin(\s+(deferred|immediate|exclusive))?(\s+transaction)?\s*;?\s*", re.I)
# What outlasts its transaction, and changes which table or snapshot a later query sees.
_SETS_UP_CONNECTION = re.compile(
    r"(?!\s*(insert|update|delete)\b).*?\b(temp|temporary|search_path|schema|role|"
    r"authorization|characteristics|default_transaction_isolation)\b",
    re.I | re.DOTALL,
)


class OwnEngine(Engine):
    """Marks the guard's statements, which the application's engine listeners never see."""


class TransactionState:
    """What has happened on one Connection. A session has a new one for each transaction."""

    __slots__ = ("began_at", "doubt", "has_begun", "has_read", "vetted")

    def __init__(self) -> None:
        self.began_at = time.monotonic()
        self.doubt: str | None = None
        self.has_begun = False  # with a BEGIN statement
        self.has_read = False
        self.vetted: dict[Any, str | None] = {}

    @staticmethod
    def of(connection: Connection) -> "TransactionState":
        transaction: TransactionState | None = getattr(connection, "_bloomguard_state", None)
        if transaction is None:
            transaction = connection._bloomguard_state = TransactionState()  # type: ignore[attr-defined]
        return transaction


class WatchedConnection(Connection):
    """A session's connection, which notices when the driver's own is taken from it."""

    @property
    def connection(self) -> PoolProxiedConnection:
        TransactionState.of(self).doubt = "driver_access"
        return super().connection

    @property
    def info(self) -> Any:
        return pooled(self).info


class EngineWatch:
    """One for each engine, for good: removing a listener can fail another thread's query."""

    def __init__(self, engine: Engine) -> None:
        self.connections_differ = False  # some may not be set up as ours are
        self._commits = 0
        self._may_commit: set[int] | None = None  # pool entries, by the id() of their info
        self.driver_begins = False  # so that a transaction's first read takes a lock or snapshot
        self.on_dispose: weakref.WeakKeyDictionary[Any, Callable[[Any], None]]
        self.on_dispose = weakref.WeakKeyDictionary()
        for name in _STATEMENT_EVENTS:
            event.listen(engine, name, self._on_statement)
        listen_for_dispose(engine, self._on_dispose)
        event.listen(engine, "handle_error", self._on_error)

    @staticmethod
    def of(engine: Engine) -> "EngineWatch":
        if engine.dialect not in _watches:
            _watches[engine.dialect] = EngineWatch(engine)
        return _watches[engine.dialect]

    def count_commits(self, engine: Engine) -> None:
        """Start `commit_mark`. No event follows a commit, so the return to the pool stands in."""
        if self._may_commit is None:
            self._may_commit = set()
            event.listen(engine, "checkout", self._on_checkout)
            event.listen(engine, "checkin", self._on_checkin)
            event.listen(engine, "detach", self._on_checkin)

    def commit_mark(self) -> int | None:
        """A number that changes when this engine commits; None while it may do so unnoticed."""
        return None if self._may_commit else self._commits

    def hears_every_statement(self, dialect: Any) -> bool:
        """An earlier listener could run a statement itself, and so hide it from ours."""
        firsts = (next(iter(getattr(dialect.dispatch, name))) for name in _STATEMENT_EVENTS)
        return all(getattr(first, "__self__", None) is self for first in firsts)

    def ignore(self, connection: Connection) -> None:
        """It is one of the guard's own."""
        if self._may_commit:
            self._may_commit.discard(id(connection.info))

    def note_write(self, connection: Connection) -> None:
        if self._may_commit is not None and not connection.invalidated:
            info = pooled(connection).info
            info["bloomguard_wrote"] = True
            self._may_commit.add(id(info))

    def _on_statement(self, cursor: Any, sql: str, *rest: Any) -> None:
        connection = getattr(rest[-1], "root_connection", None)
        if connection is None or type(connection.engine) is OwnEngine:
            return
        transaction = TransactionState.of(connection)
        if only_reads(sql):
            if not transaction.has_read:
                transaction.has_read = "FROM" in sql
            if self._may_commit and type(connection) is WatchedConnection:
                info = pooled(connection).info
                if "bloomguard_wrote" not in info:
                    self._may_commit.discard(id(info))
        elif _BEGIN.fullmatch(sql):
            transaction.has_begun = True
        else:
            transaction.doubt = "own_writes"
            self.note_write(connection)
            if not self.connections_differ and _SETS_UP_CONNECTION.match(sql):
                self.connections_differ = True

    def _on_dispose(self, engine: Engine) -> None:
        for owner, method in list(self.on_dispose.items()):
            method(owner)

    def _on_error(self, context: ExceptionContext) -> None:
        if context.connection is not None:
            TransactionState.of(context.connection).doubt = "failed_transaction"

    def _on_checkout(self, driver_connection: Any, entry: Any, proxy: Any) -> None:
        # Unless it turns out to be a session's, it may be used through the driver.
        if self._may_commit is not None:
            self._may_commit.add(id(entry.info))

    def _on_checkin(self, driver_connection: Any, entry: Any) -> None:
        entry.info.pop("bloomguard_wrote", None)
        if self._may_commit and id(entry.info) in self._may_commit:
            self._commits += 1
            self._may_commit.discard(id(entry.info))


_watches: weakref.WeakKeyDictionary[Dialect, EngineWatch] = weakref.WeakKeyDictionary()


def after_begin(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
    """Watch a connection that the session has just opened. Any other has an unknown past."""
    watch = _watches.get(connection.dialect)
    if (
        watch
        and type(connection) is Connection
        and was_opened_by(transaction, connection)
        and watch.hears_every_statement(connection.dialect)
    ):
        TransactionState.of(connection)
        connection.__class__ = WatchedConnection


def before_commit(session: Session) -> None:
    for connection, *_ in connections_of(session).values():
        if type(connection) is WatchedConnection and TransactionState.of(connection).doubt:
            _watches[connection.dialect].note_write(connection)
