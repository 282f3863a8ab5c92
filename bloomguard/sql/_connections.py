"""The guard's own connections: made like the application's, but outside its pool."""

import asyncio
import contextlib
import ctypes
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Engine, NullPool, SingletonThreadPool, StaticPool, create_engine

from bloomguard._errors import InstallError
from bloomguard.sql import _private
from bloomguard.sql._watch import EngineWatch, OwnEngine

T = TypeVar("T")


class Connections:
    def __init__(self, engine: Engine) -> None:
        self._watch = EngineWatch.of(engine)
        url = engine.url
        in_memory = ":memory:" in (url.database or ":memory:") or url.query.get("mode") == "memory"
        shared = isinstance(engine.pool, StaticPool | SingletonThreadPool)
        if shared and engine.dialect.name != "sqlite":
            raise InstallError(
                f"under {type(engine.pool).__name__} sessions see each other's uncommitted rows, "
                "which a guard cannot: use the default pool"
            )
        # A second connection would see another database, or miss what a shared one has written.
        # In a shared cache, its reads would fail the application's writes.
        unshareable = in_memory or shared or url.query.get("cache") == "shared"
        self.borrowed = engine.dialect.name == "sqlite" and unshareable
        if engine.dialect.driver == "aiosqlite" and not self.borrowed:
            # It would only add a thread between us and the same sqlite3 module.
            options = {"check_same_thread": False}
            url = url.set(drivername="sqlite+pysqlite")
            engine = create_engine(url, poolclass=NullPool, connect_args=options)
        self.engine = engine
        self.path = ""  # of a SQLite database, once known
        self._open: set[Connection] = set()

    @property
    def can_open(self) -> bool:
        """An async engine's first connection must be made on the application's event loop."""
        dialect = self.engine.dialect
        return not dialect.is_async or dialect.server_version_info is not None

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, which opens connections. For an async driver, give it an event loop."""
        if self.engine.dialect.is_async and not self.borrowed:
            return asyncio.run(_private.in_greenlet(work))
        return work()

    @contextlib.contextmanager
    def open(self) -> Iterator[Connection]:
        with self._borrow() if self.borrowed else self._connect() as connection:
            yield connection

    def abandon(self) -> None:
        """After a fork: what is open belongs to the parent, so it must never be closed here."""
        for connection in self._open:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))
        self._open = set()

    @contextlib.contextmanager
    def _connect(self) -> Iterator[Connection]:
        engine = self.engine
        if self.path:
            os.stat(self.path)  # connecting would create a file that someone has deleted
        if engine.dialect.server_version_info is None:
            _private.initialise_dialect(engine)
        pool = engine.pool.recreate()  # with the application's listeners and connect arguments
        connection = OwnEngine(pool, engine.dialect, engine.url).connect()
        pooled = connection.connection
        self._open.add(connection)
        try:
            self._watch.ignore(connection)
            _private.leave_alone_at_exit(connection)
            yield connection
        finally:
            if connection in self._open:
                self._open.remove(connection)
                with contextlib.suppress(Exception):
                    # Closing rolls back too, and without logging that a dead one could not.
                    _private.release_without_rollback(pooled)
                    pool.dispose()

    @contextlib.contextmanager
    def _borrow(self) -> Iterator[Connection]:
        """A session may be in a transaction on this very connection: leave that alone."""
        engine = self.engine
        pooled = engine.raw_connection()
        try:
            yield Connection(OwnEngine(engine.pool, engine.dialect, engine.url), pooled)
        finally:
            _private.release_without_rollback(pooled)
