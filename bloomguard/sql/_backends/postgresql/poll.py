"""Sends polls to PostgreSQL, as cheaply as the driver and a pooler allow."""

import hashlib
import re
from typing import Any

from sqlalchemy import Connection

from bloomguard.sql._backends.polling import Poller
from bloomguard.sql._backends.postgresql.watchdog import Watchdog
from bloomguard.sql._backends.signals import Reconnect
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._sqlalchemy.connections import pooled

_TRUSTED_SHARE = 0.9  # of a window: the two clocks need not run at the same speed
_MOST_STATEMENTS = 500  # each change of a table's partitions brings a new one


class PostgresPoller(Poller):
    def __init__(self, connection: Connection, *, watched: bool = False) -> None:
        self._driver = connection.dialect.driver
        sql = "SELECT current_setting('default_transaction_isolation'), pg_backend_pid()"
        default_level, server_pid = connection.exec_driver_sql(sql).one()
        connection.rollback()
        self._pooled = pooled(connection)
        driver: Any = self._pooled.driver_connection
        # A pooler makes up the process id that it announces.
        pid = driver.get_server_pid() if self._driver == "asyncpg" else driver.info.backend_pid
        self._is_direct = pid == server_pid
        # asyncpg prepares and runs a statement in two steps, which a pooler could split.
        splittable = self._driver == "asyncpg" and not self._is_direct
        self._in_transactions = splittable or default_level != "read committed"
        connection.execution_options(
            isolation_level="READ COMMITTED" if self._in_transactions else "AUTOCOMMIT"
        )
        self._cursor = self._pooled.cursor()
        self._statements: dict[str, str] = {}
        self._watchdog = Watchdog(driver.fileno()) if watched else None

    def poll(self, synced: SyncedFilter, window: float) -> float:
        log = synced.position.log
        if self._watchdog is None:
            quiet: int = log.poll(self._ask, synced, round(window * 1e6))
        else:
            with self._watchdog:
                quiet = log.poll(self._ask, synced, round(window * 1e6))
        return quiet / 1e6 * _TRUSTED_SHARE

    def close(self) -> None:
        if self._watchdog:
            self._watchdog.close()

    def _ask(self, sql: str, parameters: tuple[Any, ...]) -> Any:
        self._cursor.execute(self._statements.get(sql) or self._adapt(sql), parameters)
        row = self._cursor.fetchone()
        if self._in_transactions:
            self._pooled.commit()
        return row

    def _adapt(self, sql: str) -> str:
        """psycopg and asyncpg prepare statements by themselves. psycopg2 does not."""
        if len(self._statements) >= _MOST_STATEMENTS:
            raise Reconnect
        adapted = sql if self._driver == "asyncpg" else re.sub(r"\$\d", "%s", sql)
        if self._driver == "psycopg2" and self._is_direct:
            name = f"bloomguard_{hashlib.sha256(sql.encode()).hexdigest()[:16]}"
            self._cursor.execute(f"PREPARE {name} AS {sql}")
            adapted = f"EXECUTE {name} ({', '.join(['%s'] * adapted.count('%s'))})"
        self._statements[sql] = adapted
        return adapted
