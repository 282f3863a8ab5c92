"""The guard's own connections: made like the application's, but outside its pool."""

import asyncio
import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Engine

from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._engine.watch import EngineWatch, OwnEngine, OwnQuery
from bloomguard.sql._sqlalchemy.connections import (
    initialise_dialect,
    never_clean_up,
    release_without_rollback,
)
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

T = TypeVar("T")


class Connections:
    work_in_any_thread = True  # if not, there is no background thread, and lookups do its work

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._watch = EngineWatch.of(engine)
        self._job_lock = threading.Lock()
        self._first_attempt: asyncio.Task[None] | None = None
        self._first_error: Exception = Busy()

    @property
    def can_open(self) -> bool:
        """An async engine's first connection must be made on the application's event loop."""
        dialect = self.engine.dialect
        return not dialect.is_async or dialect.server_version_info is not None

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, which opens connections. For an async driver, give it an event loop."""
        return asyncio.run(in_greenlet(work)) if self.engine.dialect.is_async else work()

    async def run_from_loop(self, work: Callable[[], T]) -> T:
        """`run`, without holding up the application's event loop."""
        pool_is_free = not getattr(self.engine.pool, "checkedout", int)()
        if not self.can_open or (pool_is_free and self._watch.driver_begins):
            await self._connect_as_the_application()
        return await asyncio.to_thread(self.run, work)

    def call_when_openable(self, then: Callable[[], object]) -> None:
        """Call `then` now if connections can be opened, or else after a try to make that so."""
        if self.can_open:
            then()
        elif self._first_attempt is None or self._first_attempt.done():
            with contextlib.suppress(RuntimeError):  # no event loop is running here
                loop = asyncio.get_running_loop()
                self._first_attempt = loop.create_task(self._connect_as_the_application())
                self._first_attempt.add_done_callback(lambda task: task.cancelled() or then())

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
        engine, opened_in = self.engine, os.getpid()
        if not self.can_open:
            raise self._first_error
        if engine.dialect.server_version_info is None:
            initialise_dialect(engine)
        pool = engine.pool.recreate()  # with the application's listeners and connect arguments
        connection = OwnEngine(pool, engine.dialect, engine.url).connect()
        pooled = connection.connection
        try:
            self._watch.ignore(connection)
            never_clean_up(connection)
            yield connection
        except asyncio.CancelledError:
            if pooled.is_valid:  # the server may not be answering, so do not wait for it
                pooled.invalidate()
            raise
        finally:
            if (
                os.getpid() != opened_in
            ):  # it is the parent's, so not even a destructor may close it
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))
            else:
                with contextlib.suppress(Exception):
                    # Closing rolls back too, and without logging that a dead one could not.
                    release_without_rollback(pooled)
                    pool.dispose()

    def open_for_query(self, *, shadowed: bool) -> contextlib.AbstractContextManager[Connection]:
        """From the application's pool, unless that could differ, or mean waiting for the caller."""
        engine = self.engine
        unusual = shadowed or self._watch.differences
        has_effects = engine.dispatch.begin or engine.dispatch.engine_connect
        has_idle = getattr(engine.pool, "checkedin", int)() > 0
        # An async engine's pool belongs to the application's event loop, and we are not on it.
        if not engine.dialect.is_async and has_idle and not unusual and not has_effects:
            connection = OwnQuery(engine)
            self._watch.ignore(connection)
            return connection
        return self.open()

    def after_fork_in_child(self) -> None:
        self._job_lock = threading.Lock()
        self._first_attempt = None

    async def _connect_as_the_application(self) -> None:
        """Initialises the dialect, and shows how the engine's connections behave."""
        try:
            await in_greenlet(lambda: self.engine.connect().close())
        except Exception as error:
            self._first_error = error
