"""Sends a poll's statement, as cheaply as each driver and a pooler allow."""

import abc
import asyncio
import contextlib
import hashlib
import re
import select
import time
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection

from bloomguard.sql._backends.polling import POLL_TIMEOUT
from bloomguard.sql._backends.postgresql.watchdog import Watchdog
from bloomguard.sql._backends.signals import Reconnect
from bloomguard.sql._sqlalchemy.connections import pooled
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_MOST_STATEMENTS = 500  # each change of a table or its partitions brings new ones
# A generic plan is the one that is kept. A log that was empty then must still be read by its index.
_PLAN_ONCE = {
    "plan_cache_mode": "force_generic_plan",
    "enable_seqscan": "off",
    "enable_bitmapscan": "off",
    "jit": "off",
}


def open_channel(connection: Connection, *, with_time_limit: bool) -> "BaseChannel":
    """Under asyncio the caller sees to the time limit."""
    name = connection.dialect.driver
    sql = "SELECT current_setting('default_transaction_isolation'), pg_backend_pid()"
    default_level, server_pid = connection.exec_driver_sql(sql).one()
    connection.rollback()
    driver: Any = pooled(connection).driver_connection
    # A pooler makes up the process id that it announces.
    is_direct = server_pid == (
        driver.get_server_pid() if name == "asyncpg" else driver.info.backend_pid
    )
    # asyncpg prepares and runs a statement in two steps, which a pooler could split.
    if default_level != "read committed" or (name == "asyncpg" and not is_direct):
        connection.execution_options(isolation_level="READ COMMITTED")
        return CursorChannel(connection, with_time_limit)
    connection.execution_options(isolation_level="AUTOCOMMIT")
    if not is_direct:
        return CursorChannel(connection, with_time_limit)
    settings = ", ".join(f"set_config('{k}', '{v}', false)" for k, v in _PLAN_ONCE.items())
    connection.exec_driver_sql(f"SELECT {settings}")
    if name == "psycopg":
        return LibpqChannel(connection, with_time_limit)
    if name == "asyncpg":
        return AsyncpgChannel(connection)
    return Psycopg2Channel(connection, with_time_limit)


def with_percent_marks(sql: str) -> str:
    """Each of $1, $2... must come once, and in order."""
    return re.sub(r"\$\d", "%s", sql)


class BaseChannel(abc.ABC):
    """A Channel."""

    keeps_plans = True

    def __init__(self, connection: Connection) -> None:
        self._pooled = pooled(connection)
        self._driver: Any = self._pooled.driver_connection
        self._statements: dict[str, Any] = {}

    def ask(self, sql: str, parameters: tuple[str, ...]) -> Sequence[Any]:
        if (statement := self._statements.get(sql)) is None:
            if len(self._statements) >= _MOST_STATEMENTS:
                raise Reconnect
            name = f"bloomguard_{hashlib.sha256(sql.encode()).hexdigest()[:16]}"
            statement = self._statements[sql] = self._prepare(sql, name, len(parameters))
        return self._run(statement, parameters)

    def close(self) -> None:  # noqa: B027
        """Free what it holds apart from its connection."""

    @abc.abstractmethod
    def _prepare(self, sql: str, name: str, parameters: int) -> Any: ...

    @abc.abstractmethod
    def _run(self, statement: Any, parameters: tuple[str, ...]) -> Sequence[Any]: ...


class CursorChannel(BaseChannel):
    """For any driver. It leaves nothing in the session, which a pooler may hand to someone else."""

    keeps_plans = False

    def __init__(self, connection: Connection, with_time_limit: bool) -> None:
        super().__init__(connection)
        self._is_numbered = connection.dialect.driver == "asyncpg"
        self._commits = connection.get_execution_options()["isolation_level"] != "AUTOCOMMIT"
        self._cursor = self._pooled.cursor()
        self._watchdog = Watchdog(self._driver.fileno()) if with_time_limit else None

    def ask(self, sql: str, parameters: tuple[str, ...]) -> Sequence[Any]:
        with self._watchdog or contextlib.nullcontext():
            return super().ask(sql, parameters)

    def close(self) -> None:
        if self._watchdog:
            self._watchdog.close()

    def _prepare(self, sql: str, name: str, parameters: int) -> str:
        return sql if self._is_numbered else with_percent_marks(sql)

    def _run(self, statement: str, parameters: tuple[str, ...]) -> Sequence[Any]:
        self._cursor.execute(statement, parameters)
        row: Sequence[Any] = self._cursor.fetchall()[0]
        if self._commits:
            self._pooled.commit()
        return row


class Psycopg2Channel(CursorChannel):
    keeps_plans = True

    def _prepare(self, sql: str, name: str, parameters: int) -> str:
        self._cursor.execute(f"PREPARE {name} AS {sql}")
        return f"EXECUTE {name} ({', '.join(['%s'] * parameters)})"


class AsyncpgChannel(BaseChannel):
    def _prepare(self, sql: str, name: str, parameters: int) -> Any:
        return wait_in_greenlet(self._driver.prepare(sql, name=name))

    def _run(self, statement: Any, parameters: tuple[str, ...]) -> Sequence[Any]:
        rows: Sequence[Sequence[Any]] = wait_in_greenlet(statement.fetch(*parameters))
        return rows[0]


class LibpqChannel(BaseChannel):
    """psycopg's own layer over libpq, since its cursor costs half as much as the server's work."""

    def __init__(self, connection: Connection, with_time_limit: bool) -> None:
        super().__init__(connection)
        self._libpq = self._driver.pgconn
        self._patience = POLL_TIMEOUT if with_time_limit else None
        self._wait = self._wait_on_loop if connection.dialect.is_async else self._wait_in_thread
        self._readable = select.poll()
        self._readable.register(self._libpq.socket, select.POLLIN)

    def _prepare(self, sql: str, name: str, parameters: int) -> bytes:
        self._libpq.send_prepare(name.encode(), sql.encode())
        self._result()
        return name.encode()

    def _run(self, statement: bytes, parameters: tuple[str, ...]) -> Sequence[Any]:
        self._libpq.send_query_prepared(statement, [one.encode() for one in parameters])
        result = self._result()
        values = [result.get_value(0, n) for n in range(result.nfields)]
        return [None if value is None else value.decode() for value in values]

    def _result(self) -> Any:
        libpq, result = self._libpq, None
        deadline = self._patience and time.monotonic() + self._patience
        while True:
            while (is_unsent := libpq.flush()) or libpq.is_busy():
                # Only a long statement can fill the socket, so that case just tries again soon.
                self._wait(0.001 if is_unsent else self._patience)
                libpq.consume_input()
                if deadline and time.monotonic() > deadline and libpq.is_busy():
                    raise TimeoutError
            if (latest := libpq.get_result()) is None:
                break
            result = latest
        if result is None or result.status not in (1, 2):  # a command's, or rows
            from psycopg import errors

            raise errors.error_from_result(result) if result else errors.OperationalError()
        return result

    def _wait_in_thread(self, seconds: float | None) -> None:
        self._readable.poll(seconds and seconds * 1000)

    def _wait_on_loop(self, seconds: float | None) -> None:
        loop, socket = asyncio.get_running_loop(), self._libpq.socket
        if seconds:
            return wait_in_greenlet(asyncio.sleep(seconds))
        readable = asyncio.Event()
        loop.add_reader(socket, readable.set)
        try:
            wait_in_greenlet(readable.wait())
        finally:
            loop.remove_reader(socket)
