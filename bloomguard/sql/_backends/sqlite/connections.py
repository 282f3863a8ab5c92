"""How a guard reaches a SQLite database: by connections of its own, or by the application's."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar
from urllib.parse import unquote, urlsplit

from sqlalchemy import (
    URL,
    Connection,
    Engine,
    SingletonThreadPool,
    StaticPool,
)

from bloomguard._errors import InstallError
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.sqlite.files import OpenFiles
from bloomguard.sql._backends.sqlite.raw import RawConnection, bypass_aiosqlite
from bloomguard.sql._engine.watch import OwnEngine
from bloomguard.sql._sqlalchemy.connections import release_without_rollback
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

T = TypeVar("T")


def must_borrow(engine: Engine) -> bool:
    """A second connection would see another database, or miss what a shared one has written.

    In a shared cache, its reads would fail the application's writes.
    """
    url = engine.url
    in_memory = ":memory:" in (url.database or ":memory:") or url.query.get("mode") == "memory"
    shared = isinstance(engine.pool, StaticPool | SingletonThreadPool)
    return in_memory or shared or url.query.get("cache") == "shared"


def path_in(url: URL) -> str:
    path = url.database or ":memory:"
    is_uri = url.query.get("uri") and path.startswith("file:")
    return unquote(urlsplit(path).path) if is_uri else path


class FileConnections(Connections):
    are_local = True

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._files = OpenFiles.of(engine)

    @contextlib.contextmanager
    def open(self, *, as_it_comes: bool = False) -> Iterator[Connection]:
        self._check_file_exists()
        with super().open(as_it_comes=as_it_comes) as connection:
            bypass_aiosqlite(connection)
            db = RawConnection(connection)
            if db.value("PRAGMA locking_mode") == "exclusive":
                raise InstallError(
                    "under locking_mode = EXCLUSIVE the guard's own connection would lock the "
                    "application out: use poolclass=StaticPool, so that the guard shares its one"
                )
            if getattr(db.driver, "autocommit", None) is False:  # Python 3.12's always-open mode
                db.driver.autocommit = True
            yield connection

    async def _connect_as_the_application(self) -> None:
        with contextlib.suppress(InstallError, OSError):
            self._check_file_exists()
            await super()._connect_as_the_application()

    def _check_file_exists(self) -> None:
        """Connecting would create it."""
        if self._files.path:
            os.stat(self._files.path)
        elif self.engine.dialect.server_version_info is None:
            path = path_in(self.engine.url)
            if not os.path.exists(path):
                raise InstallError(f"there is no SQLite database at {path}")


class BorrowedConnections(Connections):
    """The application's own connection, which belongs to one thread or event loop."""

    are_local = are_borrowed = True

    def run(self, work: Callable[[], T]) -> T:
        return work()

    async def run_from_loop(self, work: Callable[[], T]) -> T:
        return await in_greenlet(work)

    def in_turn(self, work: Callable[[], T], patience: float | None = None) -> T:
        """Tasks that share a thread could never hand a lock over, so they go without."""
        return work()

    @contextlib.contextmanager
    def open(self, *, as_it_comes: bool = False) -> Iterator[Connection]:
        """A session may be in a transaction on this very connection: leave that alone."""
        engine = self.engine
        pooled = engine.raw_connection()
        try:
            yield Connection(OwnEngine(engine.pool, engine.dialect, engine.url), pooled)
        finally:
            release_without_rollback(pooled)

    @contextlib.contextmanager
    def open_for_query(self, *, shadowed: bool) -> Iterator[Connection]:
        with self.open() as connection:
            yield connection
