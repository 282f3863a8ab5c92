"""The guard's own connections: made like the application's, but outside its pool."""

import asyncio
import contextlib
import ctypes
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from sqlalchemy import Connection, Engine, NullPool
from sqlalchemy.pool import ConnectionPoolEntry

from bloomguard._runtime import clock, green
from bloomguard._runtime.catching import or_else
from bloomguard._runtime.logs import write_among_the_greenlets
from bloomguard._runtime.waiting import Bell, Turn, can_switch, off_the_greenlets
from bloomguard.sql._backends import loans
from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._engine.differences import Difference
from bloomguard.sql._engine.failures import DatabaseAttempt, as_failure
from bloomguard.sql._engine.inspections import has_engine_listeners
from bloomguard.sql._engine.watch import EngineWatch, OwnEngine, OwnQuery
from bloomguard.sql._sqlalchemy.connections import (
    call_creator,
    has_own_creator,
    initialise_dialect,
    is_initialised,
    logger_names,
    never_clean_up,
    on_creation,
    pooled,
    release_without_rollback,
)
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet, is_in_greenlet, wait_in_greenlet

T = TypeVar("T")

_SECONDS_BETWEEN_TRIES = 2.0  # of a creator that fails while the pool still has connections


class Connections:
    are_local = False  # to a file, so that connecting is quick and a child must not inherit one
    are_borrowed = False  # the application's own: there is no thread, and lookups do its work
    see_every_database = False  # so that a scan can tell whether another has a table's namesake
    _first_attempt: asyncio.Task[None] | None

    def __init__(self, engine: Engine, driver_switches: Callable[[], bool] = bool) -> None:
        self.engine = engine
        self.driver_switches = driver_switches  # whether queries let other greenlets run
        # By a pool behind `creator=`, so that closing one hands it to the application.
        self.are_lent: bool | None = None
        self.may_lead_elsewhere = False  # to another database, for another caller
        self._difference = Difference()
        self._refusal = ""
        self._next_try = 0.0
        self._watch = EngineWatch.of(engine)
        self._first_error: Exception = Busy()
        self.after_fork_in_child()
        # Our connections' statements and pools are logged there.
        for source in ("sqlalchemy.engine.Engine", *logger_names(engine)):
            write_among_the_greenlets(source)

    @property
    def can_open(self) -> bool:
        """An async engine's first connection must be made on the application's event loop."""
        engine = self.engine
        if not engine.dialect.is_async or self._refusal:
            return True
        is_untried = self.are_lent is None and loans.may_be_bound_to_a_loop(engine)
        return is_initialised(engine.dialect) and not is_untried

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, which opens connections. For an async driver, give it an event loop."""
        if self.engine.dialect.is_async:
            return asyncio.run(in_greenlet(work))
        return off_the_greenlets(work)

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
        elif clock.now() >= self._next_try and (
            not self._first_attempt or self._first_attempt.done()
        ):
            with contextlib.suppress(RuntimeError):  # no event loop is running here
                loop = asyncio.get_running_loop()
                self._first_attempt = loop.create_task(self._connect_as_the_application())
                self._first_attempt.add_done_callback(lambda task: task.cancelled() or then())

    def await_first_attempt(self, patience: float) -> None:
        """Or a loop that is about to end would cancel it, and leave its connection half open."""
        task = self._first_attempt
        if task and is_in_greenlet() and task.get_loop() is asyncio.get_running_loop():
            wait_in_greenlet(asyncio.wait([task], timeout=patience))

    def in_turn(self, work: Callable[[], T], patience: float | None = None) -> T:
        """One job at a time, which saves work. Raises BusyError if another keeps the turn."""
        return self._jobs.run(work, patience)

    @contextlib.contextmanager
    def open(self, *, as_it_comes: bool = False) -> Iterator[Connection]:
        """Outside any transaction, unless `as_it_comes` keeps the one that a listener has begun."""
        if not self.can_open:
            raise self._first_error
        opened_in, dialect = os.getpid(), self.engine.dialect
        connection = or_else(self._connect, as_failure)
        if isinstance(connection, Exception):
            raise connection
        held = pooled(connection)
        loan: loans.Loan | None = held.info.get(loans.Loan)
        driver = held.driver_connection
        try:
            self._watch.ignore(connection)
            never_clean_up(connection)
            if not (as_it_comes or self.are_local):
                held.rollback()
            yield connection
        except asyncio.CancelledError:
            if held.is_valid:  # the server may not be answering, so do not wait for it
                held.invalidate()
            raise
        finally:
            if os.getpid() != opened_in:  # the parent's: not even a destructor may close it
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))
            else:
                with DatabaseAttempt(dialect):
                    if loan:
                        loan.restore(held)
                with DatabaseAttempt(dialect):
                    # Closing rolls back too, and without logging that a dead one could not.
                    release_without_rollback(held)
                    connection.engine.pool.dispose()
                if loan and not self.are_lent:
                    loans.free_its_slot(self.engine, driver)

    def _connect(self) -> Connection | Exception:
        """Only an error that may be an interruption is raised, and so tried again."""
        engine = self.engine
        with DatabaseAttempt(engine.dialect) as attempt:
            if not self.are_local:
                green.check_room_for_a_hub()
            self._try_the_creator()
            if not is_initialised(engine.dialect):
                loans.free_its_slot(engine, initialise_dialect(engine))
            pool = engine.pool.recreate()  # with the application's listeners and connect arguments
            if has_own_creator(engine):
                on_creation(pool, self._borrow)
                if isinstance(pool, NullPool) and not (self.are_lent or self.see_every_database):
                    self._doubt_where_they_lead()
            return OwnEngine(pool, engine.dialect, engine.url).connect()
        return as_failure(attempt.error or Busy())

    def _doubt_where_they_lead(self) -> None:
        """From now on, each transaction's connection is vetted."""
        self.may_lead_elsewhere = True
        self._watch.differences.note(self._difference)

    def _try_the_creator(self) -> None:
        engine = self.engine
        if self.are_lent is None:
            try:
                self.are_lent = has_own_creator(engine) and loans.creator_lends(engine)
            except loans.UnusableCreatorError as error:
                self.are_lent, self._refusal = True, str(error)
        if self._refusal:
            raise loans.UnusableCreatorError(self._refusal)
        if self.are_lent and not is_initialised(engine.dialect):  # which rolls back
            with contextlib.closing(call_creator(engine.pool)) as entry:
                loans.check_not_in_use(engine.dialect, entry)

    def _borrow(self, entry: ConnectionPoolEntry) -> None:
        if self.are_lent:
            loans.check_not_in_use(self.engine.dialect, entry)
        entry.info[loans.Loan] = loans.Loan(self.engine.dialect, entry.dbapi_connection)

    @property
    def may_be_redirected(self) -> bool:
        """Whether the engine's listeners could choose among tables of one name."""
        return not self.are_local and has_engine_listeners(self.engine)

    @contextlib.contextmanager
    def open_for_query(self, *, shadowed: bool) -> Iterator[Connection]:
        """From the application's pool, unless that could differ, or mean waiting for the caller."""
        engine = self.engine
        unusual = shadowed or self._watch.differences
        has_effects = engine.dispatch.begin or engine.dispatch.engine_connect
        has_idle = getattr(engine.pool, "checkedin", int)() > 0
        # An async engine's pool belongs to the application's event loop, and we are not on it.
        if not engine.dialect.is_async and has_idle and not unusual and not has_effects:
            with OwnQuery(engine) as connection:
                self._watch.ignore(connection)
                yield connection
        elif shadowed and self.may_be_redirected:
            with self.open(as_it_comes=True) as own:
                connection = OwnQuery(engine, pooled(own))
                try:
                    yield connection
                finally:
                    with DatabaseAttempt(engine.dialect):
                        connection.rollback()
        else:
            with self.open(as_it_comes=True) as own:
                yield own

    def after_fork_in_child(self) -> None:
        self._jobs = Turn(Bell(can_switch))
        self._first_attempt = None

    async def _connect_as_the_application(self) -> None:
        """Initialises the dialect, and shows how the engine's connections behave."""

        def connect() -> None:
            self._try_the_creator()
            pool = self.engine.pool
            if is_initialised(self.engine.dialect) and getattr(pool, "checkedout", int)():
                return  # it could wait for the caller
            self.engine.connect().close()
            if self.engine.pool is not pool:  # it was disposed meanwhile
                pool.dispose()

        await in_greenlet(lambda: or_else(connect, self._note))

    def _note(self, error: Exception) -> None:
        self._first_error = as_failure(error)
        if is_initialised(self.engine.dialect):
            self._next_try = clock.now() + _SECONDS_BETWEEN_TRIES
