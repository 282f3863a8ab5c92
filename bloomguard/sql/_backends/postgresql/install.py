"""Installs and removes guards. The work is done by sql/install.sql and sql/uninstall.sql."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import Connection, Executable, Text, bindparam, text
from sqlalchemy.exc import DBAPIError

from bloomguard._common.reports import logger
from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import USUAL_QUIET_WINDOW, InstallOptions, Migration
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.postgresql import catalog
from bloomguard.sql._backends.postgresql.scripts import script
from bloomguard.sql._backends.postgresql.transactions import (
    NOT_ALLOWED,
    READ_ONLY,
    REFUSED,
    message,
    run_verbatim,
    sqlstate,
    transaction,
)
from bloomguard.sql._backends.signals import Busy

_PATIENCE = 60.0
_SCHEMA_MADE_MEANWHILE = ("23505", "42P06")


class _NoRight(InstallError):
    """This connection may not run the DDL."""


def install(connection: Connection, specs: list[KeySpec], options: InstallOptions) -> None:
    if (connection.dialect.server_version_info or (0,)) < (14,):
        raise InstallError("bloomguard needs PostgreSQL 14 or later")
    found = retrying(connection, specs[0], lambda: [catalog.find(connection, s) for s in specs])
    entries = dict(zip(specs, found, strict=True))
    broken = [spec for spec, entry in entries.items() if entry is None or entry.problem]
    changing = [
        spec for spec, entry in entries.items() if spec in broken or differs(entry, options)
    ]
    # A transaction for each table, so that none stays locked while we wait for another.
    for table in dict.fromkeys(map(catalog.table_sql, changing)):
        on_table = [spec for spec in changing if catalog.table_sql(spec) == table]
        try:
            retrying(
                connection,
                on_table[0],
                lambda now=on_table: create(Direct(connection), now, options, also_judge=broken),  # type: ignore[misc]
            )
        except _NoRight as error:
            if broken:
                raise
            logger.info("the guards work as they are, and were left so: %s", error)


def uninstall(connection: Connection, specs: list[KeySpec]) -> None:
    for spec in specs:
        retrying(connection, spec, lambda one=spec: drop(Direct(connection), one))  # type: ignore[misc]


def create(
    migration: Migration,
    specs: list[KeySpec],
    options: InstallOptions,
    also_judge: list[KeySpec] | None = None,
) -> None:
    """A refusal of any of `also_judge` comes before anything is committed."""
    window = options.quiet_window
    keys = [
        {
            "name": spec.name,
            "table": catalog.table_sql(spec),
            "columns": spec.columns,
            "quiet_window": None if window is None else microseconds(window),
            "only_judge": only_judge,
        }
        for only_judge, group in [(True, also_judge or []), (False, specs)]
        for spec in group
    ]
    request = {
        "keys": keys,
        "usual_window": microseconds(USUAL_QUIET_WINDOW),
        "allow_publication": options.allow_publication,
    }
    _run(migration, "install.sql", (specs or also_judge or [])[0], request)


def drop(migration: Migration, spec: KeySpec) -> None:
    request = {"schema": spec.schema, "table": spec.table, "columns": spec.columns}
    _run(migration, "uninstall.sql", spec, request)


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


class Direct:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def execute(self, statement: str | Executable) -> None:
        if isinstance(statement, str):
            run_verbatim(self.connection, statement)
        else:
            self.connection.execute(statement)


def differs(entry: Any, options: InstallOptions) -> bool:
    row, window = entry.row, options.quiet_window
    return bool(
        row.version < catalog.VERSION
        or (window is not None and row.quiet_window != microseconds(window))
        or (options.allow_publication and not row.published)
    )


def _run(migration: Migration, name: str, spec: KeySpec, request: dict[str, Any]) -> None:
    """A DO block takes no parameters, so it finds its request in a setting."""
    # A script may double backslashes, so they travel as a character that this JSON never has.
    value = bindparam("request", json.dumps(request).replace("\\", "¬"), Text())
    restored = "replace(CAST(:request AS text), chr(172), chr(92))"
    sql = f"SELECT pg_catalog.set_config('bloomguard.request', {restored}, false)"
    with _explained(spec):
        migration.execute(text(sql).bindparams(value))
        migration.execute(script(name))


@contextlib.contextmanager
def _explained(spec: KeySpec) -> Iterator[None]:
    try:
        yield
    except DBAPIError as error:
        code = sqlstate(error)
        if code == REFUSED:
            raise InstallError(message(error)) from None
        if code == NOT_ALLOWED:
            raise _NoRight(f"{spec.name}: {message(error)}") from None
        if code == READ_ONLY:
            raise _NoRight(
                f"{spec.name}: the database or this connection is read-only. Use one that may "
                "write, on the primary: workers can then use the guard from here"
            ) from None
        raise


def retrying(connection: Connection, spec: KeySpec, change: Callable[[], Any]) -> Any:
    """Give way quickly and try again, so that the application never queues behind us for long."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        try:
            with transaction(connection):
                return change()
        except Busy:
            pass
        except DBAPIError as error:
            if sqlstate(error) not in _SCHEMA_MADE_MEANWHILE:
                raise
        time.sleep(0.2)
    raise InstallError(
        f"{spec.table} stayed locked for {_PATIENCE:.0f} s: "
        "end the transactions that use it, and try again"
    )
