"""Installs and removes guards. The work is done by sql/change.sql."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Text, bindparam, text
from sqlalchemy.exc import DBAPIError

from bloomguard._errors import InstallError
from bloomguard._runtime.logs import logger
from bloomguard._runtime.waiting import tries
from bloomguard.sql._backends.base import USUAL_QUIET_WINDOW, InstallOptions, Migration
from bloomguard.sql._backends.migrations import OnConnection
from bloomguard.sql._backends.postgresql import catalog
from bloomguard.sql._backends.postgresql.scripts import script
from bloomguard.sql._backends.postgresql.transactions import (
    CHANGED_MEANWHILE,
    NOT_ALLOWED,
    READ_ONLY,
    REFUSED,
    message,
    sqlstate,
    transaction,
)
from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._keys.spec import KeySpec

_PATIENCE = 60


class _NoRight(InstallError):
    """This connection may not run the DDL."""


def install(connection: Connection, keys: Mapping[KeySpec, InstallOptions]) -> None:
    specs = list(keys)
    if (connection.dialect.server_version_info or (0,)) < (14,):
        raise InstallError("bloomguard needs PostgreSQL 14 or later")
    found = retrying(connection, specs[0], lambda: [catalog.find(connection, s) for s in specs])
    entries = dict(zip(specs, found, strict=True))
    broken = [spec for spec, entry in entries.items() if entry is None or entry.problem]
    changing = [
        spec for spec, entry in entries.items() if spec in broken or differs(entry, keys[spec])
    ]
    # A transaction for each table, so that none stays locked while we wait for another.
    for table in dict.fromkeys(map(catalog.table_sql, changing)):
        on_table = {spec: keys[spec] for spec in changing if catalog.table_sql(spec) == table}
        change = functools.partial(create, OnConnection(connection), on_table, broken)
        try:
            retrying(connection, next(iter(on_table)), change)
        except _NoRight as error:
            if broken:
                raise
            logger.info("the guards work as they are, and were left so: %s", error)


def uninstall(connection: Connection, specs: list[KeySpec]) -> None:
    def remove(spec: KeySpec) -> None:
        drop(OnConnection(connection), spec)
        sql = "SELECT pg_catalog.current_setting('bloomguard.warning', true)"
        if warning := connection.scalar(text(sql)):  # which drivers would not show
            logger.warning("%s: %s", spec.name, warning)

    for spec in specs:
        retrying(connection, spec, functools.partial(remove, spec))


def create(
    migration: Migration,
    keys: Mapping[KeySpec, InstallOptions],
    also_judge: Sequence[KeySpec] = (),
) -> None:
    """A refusal of any of `also_judge` comes before anything is committed."""

    def asking(spec: KeySpec, options: InstallOptions, *, only_judge: bool) -> dict[str, object]:
        window = options.quiet_window
        return {
            "name": spec.name,
            "table": catalog.table_sql(spec),
            "columns": spec.columns,
            "quiet_window": None if window is None else microseconds(window),
            "only_judge": only_judge,
        }

    request = {
        "keys": [
            *(asking(spec, InstallOptions(), only_judge=True) for spec in also_judge),
            *(asking(spec, options, only_judge=False) for spec, options in keys.items()),
        ],
        "usual_window": microseconds(USUAL_QUIET_WINDOW),
        "allow_publication": any(options.allow_publication for options in keys.values()),
    }
    _run(migration, (*keys, *also_judge)[0], request)


def drop(migration: Migration, spec: KeySpec) -> None:
    request = {"schema": spec.schema, "columns": spec.columns}
    _run(migration, spec, request)


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def differs(entry: Any, options: InstallOptions) -> bool:
    row, window = entry.row, options.quiet_window
    return bool(
        not entry.is_up_to_date
        or (window is not None and row.quiet_window != microseconds(window))
        or (options.allow_publication and not row.published)
    )


def _run(migration: Migration, spec: KeySpec, request: dict[str, Any]) -> None:
    """A DO block takes no parameters, so it finds its request in a setting."""
    sent = json.dumps({**request, "table": spec.table, "patience": _PATIENCE})
    # A script may double backslashes, so they travel as a character that this JSON never has.
    value = bindparam("request", sent.replace("~", "\\u007e").replace("\\", "~"), Text())
    restored = "pg_catalog.replace(CAST(:request AS text), '~', pg_catalog.chr(92))"
    sql = f"SELECT pg_catalog.set_config('bloomguard.request', {restored}, false)"
    with _explained(spec):
        migration.execute(text(sql).bindparams(value))
        migration.execute(script("change.sql"))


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
    """Runs it in a transaction of its own, again and again while another installer is at work."""
    changes_seen = 0
    for _ in tries(_PATIENCE, 0.2):
        try:
            with transaction(connection):
                return change()
        except Busy:
            pass
        except DBAPIError as error:
            changes_seen += 1
            if sqlstate(error) not in CHANGED_MEANWHILE or changes_seen > 3:
                raise
    raise InstallError(
        f"{spec.table} stayed locked for {_PATIENCE} s: "
        "end the transactions that use it, and try again"
    )
