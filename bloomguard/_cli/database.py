"""A SQL database's guards, without models: the database knows its own."""

import functools
import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._base_guard import DEFAULT_QUIET_WINDOW, check_seconds
from bloomguard.sql._connections import Connections
from bloomguard.sql._feeds import feed_class
from bloomguard.sql._keeper import Keeper
from bloomguard.sql._target import Target

T = TypeVar("T")


class Database:
    def __init__(
        self,
        url: str,
        keys: Sequence[str],
        *,
        error_rate: float = 0.01,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
    ) -> None:
        check_seconds("--quiet-window", quiet_window, most=1)
        self._engine = engine = _engine(url)
        self._connections = Connections(engine)
        targets = list(map(_parse_key, keys)) or self._installed()
        if not targets:
            raise BloomguardError("this database has no guards: add one with bloomguard install")
        self._keeper = Keeper(
            engine,
            targets,
            SizingPolicy(error_rate),
            quiet_window=quiet_window,
            max_staleness=0,
            background=False,
        )

    def load(self) -> None:
        """Read the stored snapshots, and keep their error rate for a rebuild."""
        upkeep = self._keeper.upkeep
        rates = []
        for slot in self._keeper.slots.values():
            try:
                replica = self._connected(functools.partial(upkeep.load, slot=slot))
            except InstallError as error:
                slot.stop(str(error).replace("Call guard.install()", "Run bloomguard install"))
                continue
            if replica:
                rates.append(replica.bloom.error_rate)
            else:
                slot.stop(
                    "no current snapshot is stored, so workers must scan. Run bloomguard rebuild"
                )
        if rates and min(rates) < 1:
            upkeep.policy = SizingPolicy(min(rates))

    def install(self, allow_publication: bool) -> None:
        self._connections.run(lambda: self._keeper.install(allow_publication))

    def uninstall(self) -> list[str]:
        installed = {(target.table, target.columns) for target in self._installed()}
        for target in self._keeper.slots:
            if (target.table, target.columns) not in installed:
                raise BloomguardError(f"{target.name} is not guarded: see bloomguard status")
        self._connections.run(self._keeper.uninstall)
        return list(self.stats())

    def stats(self) -> dict[str, FilterStats]:
        return self._keeper.stats()

    def rebuild(self, *, progress: Progress) -> None:
        self._connections.run(lambda: self._keeper.rebuild(progress))

    def compact(self, *, progress: Progress) -> None:
        self._connections.run(lambda: self._keeper.rebuild(progress, vacuum=True))

    def verify(self, *, progress: Progress) -> VerifyReport:
        return self._connections.run(lambda: self._keeper.verify(progress))

    def close(self) -> None:
        self._keeper.close(save=False)

    def _installed(self) -> list[Target]:
        feed = feed_class(self._engine.dialect.name)(self._engine, self._connections)
        return self._connected(feed.installed)

    def _connected(self, work: Callable[[Connection], T]) -> T:
        def connect_and_work() -> T:
            with self._connections.open() as connection:
                return work(connection)

        return self._connections.run(connect_and_work)


def _parse_key(key: str) -> Target:
    *place, columns = key.split(".")
    names = tuple(name.strip() for name in columns.split(","))
    if len(place) not in (1, 2) or not all([*place, *names]):
        raise BloomguardError(f"cannot read {key!r}: write table.column or schema.table.a,b")
    return Target(place[0] if len(place) == 2 else None, place[-1], names)


def _engine(given: str) -> Engine:
    try:
        url = make_url(given.replace("postgres://", "postgresql://", 1))
    except (ArgumentError, ValueError):
        raise BloomguardError("cannot read the URL: write dialect://user@host:port/name") from None
    if "@" in (url.host or ""):  # the rest of the password, which an error would show
        raise BloomguardError("cannot read the URL: write @ in a password as %40")
    dialect = url.get_backend_name()
    feed_class(dialect)
    url = _existing_file(url) if dialect == "sqlite" else _with_a_driver(url)
    options: dict[str, Any] = {"poolclass": NullPool}
    if url.get_dialect().is_async:
        from sqlalchemy.ext.asyncio import create_async_engine

        return create_async_engine(url, **options).sync_engine
    return create_engine(url, **options)


def _existing_file(url: URL) -> URL:
    path = (url.database or ":memory:").removeprefix("file:" if url.query.get("uri") else "")
    if not os.path.isfile(path):
        raise BloomguardError(f"there is no SQLite database at {path}")
    return url.set(drivername="sqlite")


def _with_a_driver(url: URL) -> URL:
    if "+" in url.drivername:
        feed_class("postgresql", url.drivername.partition("+")[2])
        return url
    for driver in ("psycopg", "psycopg2", "asyncpg"):
        if importlib.util.find_spec(driver):
            return url.set(drivername=f"postgresql+{driver}")
    raise BloomguardError("no PostgreSQL driver is installed: pip install 'psycopg[binary]'")
