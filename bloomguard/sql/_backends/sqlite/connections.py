"""How a guard reaches a SQLite database: by connections of its own, or by the application's."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Engine, NullPool, SingletonThreadPool, StaticPool, create_engine

from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._engine.watch import OwnEngine
from bloomguard.sql._sqlalchemy.connections import release_without_rollback
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

T = TypeVar("T")


def must_borrow(engine: Engine) -> bool:
    """A second connection would see another database, or miss what a shared one has written.

    In a shared cache, its reads would fail the application's writes.
    """
    url = engine.url
    in_memory = ":memory:" in (url.database or ":memory:") or url.query.get("mode") == "memory"
    shared = isinstance(engine.pool, StaticPool | SingletonThreadPool)
    return in_memory or shared or url.query.get("cache") == "shared"


class FileConnections(Connections):
    def __init__(self, engine: Engine) -> None:
        like = None
        if engine.dialect.is_async:  # aiosqlite only adds a thread before the same sqlite3 module
            url = engine.url.set(drivername="sqlite+pysqlite")
            like = create_engine(url, poolclass=NullPool, connect_args={"check_same_thread": False})
        super().__init__(engine, like)
        self.path = ""  # once known

    def open(self) -> contextlib.AbstractContextManager[Connection]:  # type: ignore[override]
        if self.path:
            os.stat(self.path)  # connecting would create a file that someone has deleted
        return super().open()


class BorrowedConnections(Connections):
    """The application's own connection, which belongs to one thread or event loop."""

    work_in_any_thread = False

    def run(self, work: Callable[[], T]) -> T:
        return work()

    async def run_from_loop(self, work: Callable[[], T]) -> T:
        return await in_greenlet(work)

    @contextlib.contextmanager
    def turn(self, *, wait: float = -1) -> Iterator[bool]:
        """Tasks that share a thread could never hand a lock over, so they go without."""
        yield True

    @contextlib.contextmanager
    def open(self) -> Iterator[Connection]:
        """A session may be in a transaction on this very connection: leave that alone."""
        engine = self._engine
        pooled = engine.raw_connection()
        try:
            yield Connection(OwnEngine(engine.pool, engine.dialect, engine.url), pooled)
        finally:
            release_without_rollback(pooled)

    def open_for_query(self, *, shadowed: bool) -> contextlib.AbstractContextManager[Connection]:
        return self.open()
