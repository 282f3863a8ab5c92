"""Sends a poll's statement, within the time limit, as cheaply as each driver and a pooler allow.

Only a session that is ours alone gets settings and prepared statements. One that a pooler or the
application's own pool may hand to someone else is left as it was found.
"""

import abc
import asyncio
import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection

from bloomguard._errors import BloomguardError
from bloomguard._runtime import clock
from bloomguard._runtime.waiting import wait_for_input
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import POLL_TIMEOUT
from bloomguard.sql._backends.postgresql import libpq
from bloomguard.sql._backends.signals import Reconnect, TimedOut
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._sqlalchemy.connections import pooled
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_TRUSTED_SHARE = 0.97  # of a window: the two clocks need not run at the same speed
_MOST_STATEMENTS = 500  # each change of a table or its partitions brings new ones
_ABOUT_SESSION = "SELECT current_setting('default_transaction_isolation'), pg_backend_pid()"
# A generic plan is the one that is kept. A log that was empty then must still be read by its index.
_SETTINGS = {
    "plan_cache_mode": "force_generic_plan",
    "enable_seqscan": "off",
    "enable_bitmapscan": "off",
    "jit": "off",
    "default_transaction_isolation": "read committed",
}
_SET_UP = "SELECT " + ", ".join(f"set_config('{k}', '{v}', false)" for k, v in _SETTINGS.items())

Row = Sequence[Any]
Prepared = Callable[[tuple[str, ...]], Row]


class ServerError(BloomguardError):
    """Without the server's message, which could quote a key."""

    def __init__(self, sqlstate: str | None) -> None:
        super().__init__(f"the server refused a poll ({sqlstate})")
        self.sqlstate = sqlstate


def open_channel(connection: Connection, connections: Connections) -> "BaseChannel":
    name = connection.dialect.driver
    if name == "asyncpg":
        return AsyncpgChannel(connection, connections)
    if name == "psycopg2" and not libpq.library():
        return CursorChannel(connection, connections)
    return LibpqChannel(connection, connections)


def driver_switches(name: str) -> bool:
    """Whether the application's own queries let other greenlets run."""
    if name == "psycopg2":
        return sys.modules["psycopg2.extensions"].get_wait_callback() is not None
    return name == "psycopg" and sys.modules["psycopg.waiting"].wait.__name__ != "wait_c"


def with_percent_marks(sql: str) -> str:
    """Each of $1, $2... must come once, and in order."""
    return re.sub(r"\$\d", "%s", sql)


class BaseChannel(abc.ABC):
    """The poller's Reader, and the log's Channel."""

    keeps_plans = False

    def __init__(self, connection: Connection, connections: Connections) -> None:
        self._pooled = pooled(connection)
        self._driver: Any = self._pooled.driver_connection
        self._connections = connections
        self._statements: dict[str, Prepared] = {}
        self._is_set_up = self._must_begin = False

    def poll(self, synced: SyncedFilter, window: float) -> float:
        if not self._is_set_up:
            self._set_up()
        quiet: int = synced.position.log.poll(self, synced, round(window * 1e6))
        return quiet / 1e6 * _TRUSTED_SHARE

    def close(self, *, is_idle: bool) -> None:
        self._statements.clear()
        if not is_idle:
            self._cut_off()

    def ask(self, sql: str, parameters: tuple[str, ...]) -> Row:
        if not self.keeps_plans:
            return self._ask_once(sql, parameters)
        if (run := self._statements.get(sql)) is None:
            if len(self._statements) >= _MOST_STATEMENTS:
                raise Reconnect
            name = f"bloomguard_{hashlib.sha256(sql.encode()).hexdigest()[:16]}"
            run = self._statements[sql] = self._prepare(sql, name)
        return run(parameters)

    def _set_up(self) -> None:
        level, server_pid = self._ask_once(_ABOUT_SESSION, ())
        if self._can_prepare(int(server_pid)) and not self._connections.are_lent:
            self._ask_once(_SET_UP, ())
            self.keeps_plans = True
        else:
            self._must_begin = level != "read committed"
        self._is_set_up = True

    def _can_prepare(self, server_pid: int) -> bool:
        """Not behind a pooler, which makes up the process id that it announces."""
        return bool(server_pid == self._driver.info.backend_pid)

    @abc.abstractmethod
    def _ask_once(self, sql: str, parameters: tuple[str, ...]) -> Row:
        """In a transaction that sees all commits, if `_must_begin`."""

    def _prepare(self, sql: str, name: str) -> Prepared:
        return functools.partial(self._ask_once, sql)

    @abc.abstractmethod
    def _cut_off(self) -> None:
        """End the connection without waiting for the server."""


class LibpqChannel(BaseChannel):
    """Below the driver's cursor, which costs half as much as the server's work."""

    def __init__(self, connection: Connection, connections: Connections) -> None:
        super().__init__(connection, connections)
        self._libpq = getattr(self._driver, "pgconn", None) or libpq.Psycopg2Libpq(self._driver)
        self._wait = self._wait_on_loop if connection.dialect.is_async else self._wait_in_thread

    def _ask_once(self, sql: str, parameters: tuple[str, ...]) -> Row:
        def send(sql: str, *values: str) -> Row:
            self._libpq.send_query_params(sql.encode(), [value.encode() for value in values])
            return self._answer()

        if not self._must_begin:
            return send(sql, *parameters)
        send("BEGIN ISOLATION LEVEL READ COMMITTED")
        row = send(sql, *parameters)
        send("COMMIT")
        return row

    def _prepare(self, sql: str, name: str) -> Prepared:
        self._libpq.send_prepare(name.encode(), sql.encode())
        self._answer()

        def run(parameters: tuple[str, ...]) -> Row:
            self._libpq.send_query_prepared(name.encode(), [one.encode() for one in parameters])
            return self._answer()

        return run

    def _cut_off(self) -> None:
        self._libpq.finish()

    def _answer(self) -> Row:
        connection, result = self._libpq, None
        deadline = clock.now() + POLL_TIMEOUT
        while True:
            while (is_unsent := connection.flush()) or connection.is_busy():
                left = max(0.0, deadline - clock.now())
                if is_unsent and left:  # only a long statement can fill the socket
                    self._wait(0.001)
                elif not self._wait(left):
                    raise TimedOut
                connection.consume_input()
            if (latest := connection.get_result()) is None:
                break
            result = latest
        if result is None or result.status not in (1, 2):  # a command's, or rows
            sqlstate = result.error_field(ord("C")) if result else None
            raise ServerError(sqlstate.decode() if sqlstate else None)
        columns = range(result.nfields if result.status == 2 else 0)
        values = [result.get_value(0, n) for n in columns]
        return [None if value is None else value.decode() for value in values]

    def _wait_in_thread(self, seconds: float) -> bool:
        may_switch = self._connections.driver_switches()
        return wait_for_input(self._libpq.socket, seconds, switch=may_switch)

    def _wait_on_loop(self, seconds: float) -> bool:
        loop, socket = asyncio.get_running_loop(), self._libpq.socket
        woken: asyncio.Future[None] = loop.create_future()

        def wake() -> None:
            if not woken.done():
                woken.set_result(None)

        timer = loop.call_later(seconds, wake)
        try:
            loop.add_reader(socket, wake)
            wait_in_greenlet(woken)
        finally:
            timer.cancel()
            loop.remove_reader(socket)
        return wait_for_input(socket, 0)  # a busy loop may be late for an answer that was not


class CursorChannel(BaseChannel):
    """Through SQLAlchemy's adapter, always in a transaction. By itself it has no time limit."""

    def __init__(self, connection: Connection, connections: Connections) -> None:
        super().__init__(connection, connections)
        connection.execution_options(isolation_level="READ COMMITTED")
        self._is_numbered = connection.dialect.driver == "asyncpg"

    def _can_prepare(self, server_pid: int) -> bool:
        return False

    def _ask_once(self, sql: str, parameters: tuple[str, ...]) -> Row:
        with contextlib.closing(self._pooled.cursor()) as cursor:
            cursor.execute(sql if self._is_numbered else with_percent_marks(sql), parameters)
            row: Row = cursor.fetchall()[0]
        self._pooled.commit()
        return row

    def _cut_off(self) -> None:
        self._pooled.invalidate()


class AsyncpgChannel(CursorChannel):
    """asyncpg prepares and runs in two steps, which a pooler could split outside a transaction."""

    def _can_prepare(self, server_pid: int) -> bool:
        return bool(server_pid == self._driver.get_server_pid())

    def _ask_once(self, sql: str, parameters: tuple[str, ...]) -> Row:
        with self._time_limit():
            return super()._ask_once(sql, parameters)

    def _prepare(self, sql: str, name: str) -> Prepared:
        with self._time_limit():
            statement = wait_in_greenlet(self._driver.prepare(sql, name=name))

        def run(parameters: tuple[str, ...]) -> Row:
            with self._time_limit():
                rows: Sequence[Row] = wait_in_greenlet(statement.fetch(*parameters))
            return rows[0]

        return run

    def _cut_off(self) -> None:
        self._driver.terminate()
        super()._cut_off()

    @contextlib.contextmanager
    def _time_limit(self) -> Iterator[None]:
        has_run_out = []

        def cut_off() -> None:
            has_run_out.append(self._driver.terminate())

        timer = asyncio.get_running_loop().call_later(POLL_TIMEOUT, cut_off)
        try:
            with DatabaseAttempt(self._connections.engine.dialect) as attempt:
                yield
        finally:
            timer.cancel()
        if attempt.error:
            raise TimedOut if has_run_out else attempt.error
