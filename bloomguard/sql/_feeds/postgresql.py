"""PostgreSQL's change feed.

Invariant: a replica holds every key of the transactions that its cursor's snapshot can see, and
the log has missed nothing as long as the cursor's state is the server's. That state covers the
table, its triggers, the stored snapshot's generation and the server's own life.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import Connection, Engine, Executable, text
from sqlalchemy.exc import DBAPIError

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql import _private
from bloomguard.sql._connections import Connections
from bloomguard.sql._feeds import postgresql_schema as schema
from bloomguard.sql._feeds.base import (
    CHUNK,
    Busy,
    Feed,
    Keys,
    Line,
    Lost,
    NotInstalled,
    Replica,
    Report,
    check_version,
    empty_filter,
    read_snapshot,
)
from bloomguard.sql._feeds.postgresql_poll import (
    Cursor,
    Habits,
    PostgresLine,
    check_for_gap,
)
from bloomguard.sql._rate import Rate
from bloomguard.sql._target import Target, quote

_NOT_ALLOWED = "42501"
_CONTENDED = ("55P03", "40P01", "40001")  # lock timeout, deadlock, lost a race
_SEES_ALL_COMMITS = ("READ COMMITTED", "READ_COMMITTED", "READ UNCOMMITTED", "AUTOCOMMIT")
_DDL_PATIENCE = 60.0


class PostgresFeed(Feed):
    polls_block = True
    writes_in_background = True

    def __init__(self, engine: Engine, connections: Connections) -> None:
        super().__init__(engine, connections)
        self._habits = Habits(Rate(memory=0.5))

    def install(
        self, connection: Connection, targets: list[Target], window: float, publish: bool
    ) -> None:
        if (connection.dialect.server_version_info or (0,)) < (14,):
            raise InstallError("bloomguard needs PostgreSQL 14 or later")
        pending = [t for t in targets if not self._is_in_place(connection, t, window)]

        def install(on_table: list[Target]) -> None:
            _run_verbatim(connection, schema.create_schema())
            for target in pending:  # all of them, so that a refusal comes before any commit
                self._judge(connection, target)
            for target in on_table:
                with schema.refusals(target):
                    connection.execute(schema.install(target, window, publish))

        for table in dict.fromkeys(map(schema.table_sql, pending)):
            on_table = [target for target in pending if schema.table_sql(target) == table]
            _change_table(connection, on_table[0], functools.partial(install, on_table))

    def uninstall(self, connection: Connection, targets: list[Target]) -> None:
        def uninstall(target: Target) -> None:
            connection.execute(text(f"SELECT pg_advisory_xact_lock({schema.LOCK_CLASS}, -1)"))
            if _has_schema(connection):
                connection.execute(schema.uninstall(target))

        for target in targets:
            _change_table(connection, target, functools.partial(uninstall, target))

    def installed(self, connection: Connection) -> list[Target]:
        sql = """SELECT nullif(schema_name, current_schema()), table_name, column_names
                 FROM bloomguard.list() ORDER BY 1, 2, 3"""
        with _transaction(connection):
            rows = connection.execute(text(sql)).all() if _has_schema(connection) else []
        return [Target(row[0], row[1], tuple(row[2])) for row in rows]

    def load(self, connection: Connection, target: Target) -> Replica | None:
        with self._snapshot(connection, target) as (kinds, cursor, _):
            return self._read_stored(connection, target, kinds, cursor)

    def build(
        self,
        connection: Connection,
        target: Target,
        policy: SizingPolicy,
        report: Report,
        *,
        store: bool,
    ) -> Replica:
        with self._snapshot(connection, target) as (kinds, cursor, may_store):
            store = store and may_store
            if store:
                _claim_rebuild(connection, cursor)
            total = _run_verbatim(connection, f"SELECT count(*) FROM {cursor.table}").scalar_one()
            replica = Replica(target, empty_filter(policy, target, total), kinds, cursor)
            for keys in self._stream_table(connection, replica):
                replica.bloom.update(keys)
                replica.keys += len(keys)
                report(replica.keys, total)
            if store:
                _store(connection, replica)
        return replica

    def catch_up(self, connection: Connection, replica: Replica) -> None:
        cursor: Cursor = replica.cursor
        with _transaction(connection, "REPEATABLE READ"):
            if not _has_schema(connection):
                raise Lost("it was uninstalled")
            moved = cursor.moved_to(*_position(connection, cursor.filter_id))
            _read_log(connection, replica, cursor.snapshot)
            replica.cursor = moved

    def scan(self, connection: Connection, replica: Replica) -> Iterator[Keys]:
        with _transaction(connection):
            yield from self._stream_table(connection, replica)

    def checkpoint(self, connection: Connection, replica: Replica) -> None:
        with self._snapshot(connection, replica.target) as (kinds, cursor, may_store):
            if may_store and cursor.state == replica.cursor.state:
                _claim_rebuild(connection, cursor)
                if stored := self._read_stored(connection, replica.target, kinds, cursor):
                    _store(connection, stored)

    def vacuum(self, connection: Connection, targets: list[Target]) -> None:
        tables = ", ".join(dict.fromkeys(map(schema.table_sql, targets)))
        # Truncating a file's tail would take a lock that blocks everyone.
        sql = f"VACUUM (TRUNCATE false) {tables}, bloomguard.log, bloomguard.filters"
        if connection.dialect.driver == "asyncpg":  # unprepared, or a pooler could split it
            driver: Any = connection.connection.driver_connection
            _private.wait_in_greenlet(driver.execute(sql))
        else:
            with connection.execution_options(isolation_level="AUTOCOMMIT").begin():
                _run_verbatim(connection, sql)

    def line(self, connection: Connection) -> Line:
        return PostgresLine(connection, self._habits)

    def key_sql(self, replica: Replica) -> str:
        parts = (
            f"chr(92) || 'x' || encode({column}, 'hex')" if kind == "bytes" else f"{column}::text"
            for column, kind in zip(map(quote, replica.target.columns), replica.kinds, strict=True)
        )
        return " || chr(31) || ".join(f'({part}) COLLATE "C"' for part in parts)

    def vet(self, connection: Connection, replica: Replica, *, old: bool) -> str | None:
        sql = "SELECT CAST({table} AS oid), current_setting('transaction_isolation')"
        relation, isolation = connection.execute(schema.about(replica.target, sql)).one()
        if relation != replica.cursor.relation:
            return "other_table"
        return self.isolation_doubt({"isolation_level": isolation.upper()})

    def isolation_doubt(self, options: Any) -> str | None:
        level = options.get("isolation_level")
        if level in (None, "AUTOCOMMIT"):
            level = self.engine.dialect.default_isolation_level
        return None if level in _SEES_ALL_COMMITS else "isolation_level"

    def _is_in_place(self, connection: Connection, target: Target, window: float) -> bool:
        """Whether installing would change nothing, so that it needs no right to run DDL."""
        with _transaction(connection):
            row = _registered(connection, target)
            if not (row and row.intact):
                return False
            longest = connection.scalar(text("SELECT last_value FROM bloomguard.longest_window"))
            return bool(longest >= round(window * 1e6) or not _may_install(connection))

    def _judge(self, connection: Connection, target: Target) -> tuple[str, ...]:
        with schema.refusals(target):
            sql = "SELECT bloomguard.judge({table}, {columns})"
            return tuple(connection.execute(schema.about(target, sql)).scalar_one())

    @contextlib.contextmanager
    def _snapshot(
        self, connection: Connection, target: Target
    ) -> Iterator[tuple[tuple[str, ...], Cursor, bool]]:
        """One snapshot, in which the table and its triggers have been checked."""
        with _transaction(connection):
            row = _registered(connection, target)
            if row is None:
                raise NotInstalled(target)
            connection.execute(text("SELECT bloomguard.start_epoch()"))
        table = f"{quote(row.schema_name)}.{quote(row.table_name)}"
        # Before the snapshot is taken: a rewrite or a rename would not respect it.
        with _transaction(connection, "REPEATABLE READ", lock=table):
            row = _registered(connection, target)
            if row is None:
                raise NotInstalled(target)
            kinds = self._judge(connection, target)
            if not row.intact:
                raise target.refused("its trigger was dropped or disabled. Call guard.install()")
            state, snapshot = _position(connection, row.id)
            if state is None:
                raise Lost("the server crashed, and this connection may not write")
            yield kinds, Cursor(row.id, row.relation, table, state, snapshot), row.may_store

    def _read_stored(
        self, connection: Connection, target: Target, kinds: tuple[str, ...], cursor: Cursor
    ) -> Replica | None:
        sql = text("SELECT * FROM bloomguard.read_snapshot(:id)")
        row = connection.execute(sql, {"id": cursor.filter_id}).first()
        fits = row and row.fingerprint == cursor.fingerprint
        bloom = read_snapshot(row.snapshot) if row and fits else None
        if row is None or bloom is None:
            return None
        replica = Replica(target, bloom, kinds, cursor, row.keys, stored=True)
        try:
            _read_log(connection, replica, None)
        except Lost:
            return None
        return replica

    def _stream_table(self, connection: Connection, replica: Replica) -> Iterator[Keys]:
        sql = f"SELECT {self.key_sql(replica)} FROM {replica.cursor.table}"
        for keys in _stream(connection, text(sql.replace(":", r"\:"))):
            yield [key for key in keys if key is not None]


@contextlib.contextmanager
def _transaction(
    connection: Connection, level: str = "READ COMMITTED", *, lock: str = "", wait: str = "5s"
) -> Iterator[None]:
    """Settings are local to it, because a pooler may hand the session to someone else."""
    try:
        with connection.execution_options(isolation_level=level).begin():
            connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{wait}'")
            if lock:
                _run_verbatim(connection, f"LOCK TABLE {lock} IN ACCESS SHARE MODE")
            yield
    except DBAPIError as error:
        if schema.sqlstate(error) in _CONTENDED:
            raise Busy from error
        raise


def _change_table(connection: Connection, target: Target, change: Callable[[], None]) -> None:
    """Give way quickly and try again, so that the application is never a deadlock's victim."""
    deadline = time.monotonic() + _DDL_PATIENCE
    while True:
        try:
            with _transaction(connection, wait="200ms"):
                return change()
        except Busy:
            if time.monotonic() > deadline:
                raise InstallError(
                    f"{target.table} stayed locked for {_DDL_PATIENCE:.0f} s: "
                    "end the transactions that use it, and try again"
                ) from None
            time.sleep(0.2)
        except DBAPIError as error:
            if schema.sqlstate(error) != _NOT_ALLOWED:
                raise
            raise InstallError(
                f"{target.name}: {schema.message(error)}. "
                "Use the role that owns the table and the guards"
            ) from None


def _run_verbatim(connection: Connection, sql: str) -> Any:
    return connection.exec_driver_sql(sql, execution_options={"no_parameters": True})


def _has_schema(connection: Connection) -> bool:
    return bool(connection.scalar(text(f"SELECT {schema.HAS_SCHEMA}")))


def _may_install(connection: Connection) -> bool:
    sql = "SELECT has_sequence_privilege('bloomguard.longest_window', 'UPDATE')"
    return bool(connection.scalar(text(sql)))


def _registered(connection: Connection, target: Target) -> Any:
    if not _has_schema(connection):
        return None
    sql = "SELECT * FROM bloomguard.list() WHERE relation = {table} AND column_names = {columns}"
    row = connection.execute(schema.about(target, sql)).first()
    if row:
        check_version(target, row.version)
    return row


def _position(connection: Connection, filter_id: int) -> tuple[str | None, str]:
    sql = text("SELECT state, now FROM bloomguard.poll(:id, NULL, 0)")
    state, snapshot = connection.execute(sql, {"id": filter_id}).one()
    return state, snapshot


def _stream(connection: Connection, query: Executable) -> Iterator[Any]:
    with connection.execute(query, execution_options={"yield_per": CHUNK}) as result:
        yield from result.scalars().partitions(CHUNK)


def _read_log(connection: Connection, replica: Replica, since: str | None) -> None:
    sql = text("SELECT * FROM bloomguard.read_log(:id, CAST(:since AS text))")
    for keys in _stream(connection, sql.bindparams(id=replica.cursor.filter_id, since=since)):
        check_for_gap(keys)
        replica.add_logged(keys)


def _claim_rebuild(connection: Connection, cursor: Cursor) -> None:
    sql = text(f"SELECT pg_try_advisory_xact_lock({schema.LOCK_CLASS}, :id)")
    if not connection.scalar(sql, {"id": cursor.filter_id}):
        raise Busy


def _store(connection: Connection, replica: Replica) -> None:
    cursor: Cursor = replica.cursor
    values = {"id": cursor.filter_id, "under": cursor.fingerprint, "keys": replica.keys}
    generation = connection.scalar(
        text("SELECT bloomguard.store(:id, :under, :keys, :data)"),
        {**values, "data": replica.bloom.to_bytes()},
    )
    replica.cursor = cursor.with_generation(generation)
    replica.stored, replica.backlog = True, 0
