"""PostgreSQL's backend.

Invariant: a filter holds every key of the transactions that its position's snapshot can see, and
the log has missed nothing as long as the position's state is the server's. That state covers the
table, its triggers, the stored snapshot's generation and the server's own life.
"""

import contextlib
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import URL, Connection, Engine, Executable, SingletonThreadPool, StaticPool, text
from sqlalchemy.exc import DBAPIError

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._backends.base import (
    CHUNK,
    Backend,
    InstallOptions,
    Migration,
    Report,
    check_version,
)
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.key_spec import KeySpec, quote
from bloomguard.sql._backends.poll_thread import ThreadPolls
from bloomguard.sql._backends.polling import Polls
from bloomguard.sql._backends.postgresql import schema
from bloomguard.sql._backends.postgresql.binding import PostgresBinding
from bloomguard.sql._backends.postgresql.poll import (
    LogPosition,
    PollHistory,
    PostgresPoller,
    check_for_gap,
)
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import INSTALL_AGAIN, Busy, LogBroken, NotInstalled
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter, empty_filter, parse_saved
from bloomguard.sql._sqlalchemy.greenlets import wait_in_greenlet

_NOT_ALLOWED = "42501"
_CONTENDED = ("55P03", "40P01", "40001")  # lock timeout, deadlock, lost a race
_SEES_ALL_COMMITS = ("READ COMMITTED", "READ_COMMITTED", "READ UNCOMMITTED", "AUTOCOMMIT")
_DDL_PATIENCE = 60.0


class PostgresBackend(Backend):
    drivers = ("psycopg", "psycopg2", "asyncpg")
    has_quiet_windows = True
    saves_in_background = True

    def __init__(self, engine: Engine, *, background: bool) -> None:
        if isinstance(engine.pool, StaticPool | SingletonThreadPool):
            raise InstallError(
                f"under {type(engine.pool).__name__} sessions see each other's uncommitted rows, "
                "which a guard cannot: use the default pool"
            )
        super().__init__(engine, background=background)
        self.binding = PostgresBinding(engine.dialect)
        self.connections = Connections(engine)
        polls = ThreadPolls if background or engine.dialect.is_async else Polls
        history = PollHistory(Rate(memory=0.5))
        self.polls = polls(self.connections, lambda c: PostgresPoller(c, history))

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        if "+" in url.drivername:
            cls.check_driver(url.drivername.partition("+")[2])
            return url
        for driver in cls.drivers:
            if importlib.util.find_spec(driver):
                return url.set(drivername=f"postgresql+{driver}")
        raise BloomguardError("no PostgreSQL driver is installed: pip install 'psycopg[binary]'")

    @classmethod
    def create_guard(cls, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        migration.execute(schema.create_schema())
        with schema.refusals(spec):
            migration.execute(schema.install(spec, options.quiet_window, options.allow_publication))

    @classmethod
    def drop_guard(cls, migration: Migration, spec: KeySpec) -> None:
        migration.execute(schema.uninstall(spec))

    @classmethod
    def owns(cls, kind: str, name: str) -> bool:
        return kind == "schema" and name == "bloomguard"

    def install(
        self, connection: Connection, specs: list[KeySpec], options: InstallOptions
    ) -> None:
        if (connection.dialect.server_version_info or (0,)) < (14,):
            raise InstallError("bloomguard needs PostgreSQL 14 or later")
        window, publish = options.quiet_window, options.allow_publication
        pending = [t for t in specs if not self._is_in_place(connection, t, window)]

        def install(on_table: list[KeySpec]) -> None:
            _run_verbatim(connection, schema.create_schema())
            for spec in pending:  # all of them, so that a refusal comes before any commit
                self._judge(connection, spec)
            for spec in on_table:
                with schema.refusals(spec):
                    connection.execute(schema.install(spec, window, publish))

        for table in dict.fromkeys(map(schema.table_sql, pending)):
            on_table = [spec for spec in pending if schema.table_sql(spec) == table]
            _change_table(connection, on_table[0], functools.partial(install, on_table))

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        def uninstall(spec: KeySpec) -> None:
            connection.execute(text(f"SELECT pg_advisory_xact_lock({schema.LOCK_CLASS}, -1)"))
            if _has_schema(connection):
                connection.execute(schema.uninstall(spec))

        for spec in specs:
            _change_table(connection, spec, functools.partial(uninstall, spec))

    def installed(self, connection: Connection) -> list[KeySpec]:
        sql = """SELECT nullif(schema_name, current_schema()), table_name, column_names
                 FROM bloomguard.list() ORDER BY 1, 2, 3"""
        with _transaction(connection):
            rows = connection.execute(text(sql)).all() if _has_schema(connection) else []
        return [KeySpec(row[0], row[1], tuple(row[2])) for row in rows]

    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        with self._snapshot(connection, spec) as (kinds, position, _):
            return self._read_stored(connection, spec, kinds, position)

    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        save: bool,
    ) -> SyncedFilter:
        with self._snapshot(connection, spec) as (kinds, position, may_store):
            save = save and may_store
            if save:
                _claim_rebuild(connection, position)
            total = _run_verbatim(connection, f"SELECT count(*) FROM {position.table}").scalar_one()
            synced = SyncedFilter(spec, empty_filter(policy, spec, total), kinds, position)
            for keys in self._stream_table(connection, synced):
                synced.bloom.update(keys)
                synced.keys += len(keys)
                report(synced.keys, total)
            if save:
                _store(connection, synced)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        position: LogPosition = synced.position
        with _transaction(connection, "REPEATABLE READ"):
            if not _has_schema(connection):
                raise LogBroken("it was uninstalled")
            moved = position.moved_to(*_position(connection, position.filter_id))
            _read_log(connection, synced, position.snapshot)
            synced.position = moved

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        with _transaction(connection):
            yield from self._stream_table(connection, synced)

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        with self._snapshot(connection, synced.spec) as (kinds, position, may_store):
            if may_store and position.state == synced.position.state:
                _claim_rebuild(connection, position)
                if stored := self._read_stored(connection, synced.spec, kinds, position):
                    _store(connection, stored)

    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        rebuild()  # first, so that the log that it empties is reclaimed too
        tables = ", ".join(dict.fromkeys(map(schema.table_sql, specs)))
        # Truncating a file's tail would take a lock that blocks everyone.
        sql = f"VACUUM (TRUNCATE false) {tables}, bloomguard.log, bloomguard.filters"
        if connection.dialect.driver == "asyncpg":  # unprepared, or a pooler could split it
            driver: Any = connection.connection.driver_connection
            wait_in_greenlet(driver.execute(sql))
        else:
            with connection.execution_options(isolation_level="AUTOCOMMIT").begin():
                _run_verbatim(connection, sql)

    def key_sql(self, synced: SyncedFilter) -> str:
        parts = (
            f"chr(92) || 'x' || encode({column}, 'hex')" if kind == "bytes" else f"{column}::text"
            for column, kind in zip(map(quote, synced.spec.columns), synced.kinds, strict=True)
        )
        return " || chr(31) || ".join(f'({part}) COLLATE "C"' for part in parts)

    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> str | None:
        sql = "SELECT CAST({table} AS oid), current_setting('transaction_isolation')"
        relation, isolation = connection.execute(schema.about(synced.spec, sql)).one()
        if relation != synced.position.relation:
            return "other_table"
        return self.isolation_doubt({"isolation_level": isolation.upper()})

    def isolation_doubt(self, options: Any) -> str | None:
        level = options.get("isolation_level")
        if level in (None, "AUTOCOMMIT"):
            level = self.engine.dialect.default_isolation_level
        return None if level in _SEES_ALL_COMMITS else "isolation_level"

    def _is_in_place(self, connection: Connection, spec: KeySpec, window: float) -> bool:
        """Whether installing would change nothing, so that it needs no right to run DDL."""
        with _transaction(connection):
            row = _registered(connection, spec)
            if not (row and row.intact):
                return False
            longest = connection.scalar(text("SELECT last_value FROM bloomguard.longest_window"))
            return bool(longest >= round(window * 1e6) or not _may_install(connection))

    def _judge(self, connection: Connection, spec: KeySpec) -> tuple[str, ...]:
        with schema.refusals(spec):
            sql = "SELECT bloomguard.judge({table}, {columns})"
            return tuple(connection.execute(schema.about(spec, sql)).scalar_one())

    @contextlib.contextmanager
    def _snapshot(
        self, connection: Connection, spec: KeySpec
    ) -> Iterator[tuple[tuple[str, ...], LogPosition, bool]]:
        """One snapshot, in which the table and its triggers have been checked."""
        with _transaction(connection):
            row = _registered(connection, spec)
            if row is None:
                raise NotInstalled(spec)
            connection.execute(text("SELECT bloomguard.start_epoch()"))
        table = f"{quote(row.schema_name)}.{quote(row.table_name)}"
        # Before the snapshot is taken: a rewrite or a rename would not respect it.
        with _transaction(connection, "REPEATABLE READ", lock=table):
            row = _registered(connection, spec)
            if row is None:
                raise NotInstalled(spec)
            kinds = self._judge(connection, spec)
            if not row.intact:
                raise spec.refused(f"its trigger was dropped or disabled. {INSTALL_AGAIN}")
            state, snapshot = _position(connection, row.id)
            if state is None:
                raise LogBroken("the server crashed, and this connection may not write")
            yield kinds, LogPosition(row.id, row.relation, table, state, snapshot), row.may_store

    def _read_stored(
        self, connection: Connection, spec: KeySpec, kinds: tuple[str, ...], position: LogPosition
    ) -> SyncedFilter | None:
        sql = text("SELECT * FROM bloomguard.read_snapshot(:id)")
        row = connection.execute(sql, {"id": position.filter_id}).first()
        fits = row and row.fingerprint == position.fingerprint
        bloom = parse_saved(row.snapshot) if row and fits else None
        if row is None or bloom is None:
            return None
        synced = SyncedFilter(spec, bloom, kinds, position, row.keys, saved=True)
        try:
            _read_log(connection, synced, None)
        except LogBroken:
            return None
        return synced

    def _stream_table(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        sql = f"SELECT {self.key_sql(synced)} FROM {synced.position.table}"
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


def _change_table(connection: Connection, spec: KeySpec, change: Callable[[], None]) -> None:
    """Give way quickly and try again, so that the application is never a deadlock's victim."""
    deadline = time.monotonic() + _DDL_PATIENCE
    while True:
        try:
            with _transaction(connection, wait="200ms"):
                return change()
        except Busy:
            if time.monotonic() > deadline:
                raise InstallError(
                    f"{spec.table} stayed locked for {_DDL_PATIENCE:.0f} s: "
                    "end the transactions that use it, and try again"
                ) from None
            time.sleep(0.2)
        except DBAPIError as error:
            if schema.sqlstate(error) != _NOT_ALLOWED:
                raise
            raise InstallError(
                f"{spec.name}: {schema.message(error)}. "
                "Use the role that owns the table and the guards"
            ) from None


def _run_verbatim(connection: Connection, sql: str) -> Any:
    return connection.exec_driver_sql(sql, execution_options={"no_parameters": True})


def _has_schema(connection: Connection) -> bool:
    return bool(connection.scalar(text(f"SELECT {schema.HAS_SCHEMA}")))


def _may_install(connection: Connection) -> bool:
    sql = "SELECT has_sequence_privilege('bloomguard.longest_window', 'UPDATE')"
    return bool(connection.scalar(text(sql)))


def _registered(connection: Connection, spec: KeySpec) -> Any:
    if not _has_schema(connection):
        return None
    sql = "SELECT * FROM bloomguard.list() WHERE relation = {table} AND column_names = {columns}"
    row = connection.execute(schema.about(spec, sql)).first()
    if row:
        check_version(spec, row.version)
    return row


def _position(connection: Connection, filter_id: int) -> tuple[str | None, str]:
    sql = text("SELECT state, now FROM bloomguard.poll(:id, NULL, 0)")
    state, snapshot = connection.execute(sql, {"id": filter_id}).one()
    return state, snapshot


def _stream(connection: Connection, query: Executable) -> Iterator[Any]:
    with connection.execute(query, execution_options={"yield_per": CHUNK}) as result:
        yield from result.scalars().partitions(CHUNK)


def _read_log(connection: Connection, synced: SyncedFilter, since: str | None) -> None:
    sql = text("SELECT * FROM bloomguard.read_log(:id, CAST(:since AS text))")
    for keys in _stream(connection, sql.bindparams(id=synced.position.filter_id, since=since)):
        check_for_gap(keys)
        synced.add_logged(keys)


def _claim_rebuild(connection: Connection, position: LogPosition) -> None:
    sql = text(f"SELECT pg_try_advisory_xact_lock({schema.LOCK_CLASS}, :id)")
    if not connection.scalar(sql, {"id": position.filter_id}):
        raise Busy


def _store(connection: Connection, synced: SyncedFilter) -> None:
    position: LogPosition = synced.position
    values = {"id": position.filter_id, "under": position.fingerprint, "keys": synced.keys}
    generation = connection.scalar(
        text("SELECT bloomguard.store(:id, :under, :keys, :data)"),
        {**values, "data": synced.bloom.to_bytes()},
    )
    synced.position = position.with_generation(generation)
    synced.saved, synced.backlog = True, 0
