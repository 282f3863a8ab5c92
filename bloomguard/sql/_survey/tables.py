"""The little that a survey asks the database: how many rows, and whether a key can be guarded."""

import asyncio
import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    Connection,
    Engine,
    Select,
    SingletonThreadPool,
    StaticPool,
    Table,
    func,
    literal_column,
    select,
)

from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._engine.watch import OwnEngine
from bloomguard.sql._sqlalchemy.connections import release_without_rollback
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

ROWS_TO_COUNT = 1_000_000
_PATIENCE = 10.0


@dataclass
class TableFacts:
    """What could not be found out is left out."""

    rows: dict[Table, int]
    refusals: dict[KeySpec, str | None]


def ask_database(
    engine: Engine, backend: type[Backend] | None, keys: Sequence[tuple[KeySpec, Table]]
) -> TableFacts:
    facts = TableFacts({}, {})
    is_shared = isinstance(engine.pool, StaticPool | SingletonThreadPool)

    def ask() -> None:
        with contextlib.suppress(Exception), _connected(engine, backend, is_shared) as connection:
            for table, spec in {table: spec for spec, table in keys}.items():
                with contextlib.suppress(Exception):  # a test suite may have dropped it
                    if (rows := _count_rows(connection, backend, spec, table)) is not None:
                        facts.rows[table] = rows
                if not is_shared:  # otherwise it is the application's transaction
                    connection.rollback()
            present = [spec for spec, table in keys if table in facts.rows]
            facts.refusals.update(
                backend.refusals_by_reading(connection, present) if backend else {}
            )

    if keys and not is_shared:
        # A thread, because the caller may be on an event loop, and a table may be locked.
        work = (lambda: asyncio.run(in_greenlet(ask))) if engine.dialect.is_async else ask
        thread = threading.Thread(target=work, name="bloomguard-survey", daemon=True)
        thread.start()
        thread.join(_PATIENCE)
    elif keys and not engine.dialect.is_async:  # that connection could only be awaited
        ask()
    return TableFacts(dict(facts.rows), dict(facts.refusals))


@contextlib.contextmanager
def _connected(
    engine: Engine, backend: type[Backend] | None, is_shared: bool
) -> Iterator[Connection]:
    """Outside the application's pool, unless all its sessions share one connection."""
    if backend and not is_shared:
        backend.usable_url(engine.url)  # raises where connecting would create a SQLite file
    pool = engine.pool if is_shared else engine.pool.recreate()
    pooled = pool.connect()
    try:
        yield Connection(OwnEngine(pool, engine.dialect, engine.url), pooled)
    finally:
        release_without_rollback(pooled)
        if not is_shared:
            pool.dispose()


def _count_rows(
    connection: Connection, backend: type[Backend] | None, spec: KeySpec, table: Table
) -> int | None:
    every_row: Select[Any] = select(literal_column("1").label("one")).select_from(table)
    some = every_row.limit(ROWS_TO_COUNT).subquery()
    counted = connection.scalar(select(func.count()).select_from(some)) or 0
    if counted < ROWS_TO_COUNT:
        return counted
    estimate = backend.estimate_rows(connection, spec) if backend else None
    return None if estimate is None else max(counted, estimate)
