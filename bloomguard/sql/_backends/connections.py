"""The guard's own connections: made like the application's, but outside its pool."""

import asyncio
import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Engine

from bloomguard.sql._engine.watch import EngineWatch, OwnEngine
from bloomguard.sql._sqlalchemy.connections import (
    initialise_dialect,
    leave_alone_at_exit,
    release_without_rollback,
)
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

T = TypeVar("T")


class Connections:
    work_in_any_thread = True  # if not, there is no background thread, and lookups do its work

    def __init__(self, engine: Engine, like: Engine | None = None) -> None:
        self._application_engine = engine
        self._engine = like or engine
        self._watch = EngineWatch.of(engine)
        self._open: set[Connection] = set()
        self._job_lock = threading.Lock()

    @property
    def can_open(self) -> bool:
        """An async engine's first connection must be made on the application's event loop."""
        dialect = self._engine.dialect
        return not dialect.is_async or dialect.server_version_info is not None

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, which opens connections. For an async driver, give it an event loop."""
        return asyncio.run(in_greenlet(work)) if self._engine.dialect.is_async else work()

    async def run_from_loop(self, work: Callable[[], T]) -> T:
        """`run`, without holding up the application's event loop."""
        engine = self._application_engine
        pool_is_free = not getattr(engine.pool, "checkedout", int)()
        if not self.can_open or (pool_is_free and self._watch.driver_begins):
            await in_greenlet(lambda: engine.connect().close())  # shows how its connections behave
        return await asyncio.to_thread(self.run, work)

    @contextlib.contextmanager
    def turn(self, *, wait: float = -1) -> Iterator[bool]:
        """One job at a time, which saves work. Yields False if another has the turn."""
        lock = self._job_lock
        held = lock.acquire(timeout=wait)
        try:
            yield held
        finally:
            if held:
                lock.release()

    @contextlib.contextmanager
    def open(self) -> Iterator[Connection]:
        engine = self._engine
        if engine.dialect.server_version_info is None:
            initialise_dialect(engine)
        pool = engine.pool.recreate()  # with the application's listeners and connect arguments
        connection = OwnEngine(pool, engine.dialect, engine.url).connect()
        pooled = connection.connection
        self._open.add(connection)
        try:
            self._watch.ignore(connection)
            leave_alone_at_exit(connection)
            yield connection
        finally:
            if connection in self._open:
                self._open.remove(connection)
                with contextlib.suppress(Exception):
                    # Closing rolls back too, and without logging that a dead one could not.
                    release_without_rollback(pooled)
                    pool.dispose()

    def open_for_query(self, *, shadowed: bool) -> contextlib.AbstractContextManager[Connection]:
        """From the application's pool, unless that could differ, or mean waiting for the caller."""
        engine = self._application_engine
        unusual = shadowed or self._watch.connections_differ
        has_effects = engine.dispatch.begin or engine.dispatch.engine_connect
        has_idle = getattr(engine.pool, "checkedin", int)() > 0
        # An async engine's pool belongs to the application's event loop, and we are not on it.
        if not engine.dialect.is_async and has_idle and not unusual and not has_effects:
            return engine.connect()
        return self.open()

    def after_fork_in_child(self) -> None:
        """What is open belongs to the parent, so it must never be closed here."""
        for connection in self._open:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))
        self._open = set()
        self._job_lock = threading.Lock()
