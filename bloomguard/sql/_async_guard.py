"""The guard for an AsyncEngine. It awaits the same work that Guard does, in another thread."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, TypeVar

from sqlalchemy.orm import Session

from bloomguard._common.reports import Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql import _private
from bloomguard.sql._base_guard import DEFAULT_QUIET_WINDOW, WAIT_STEP, BaseGuard
from bloomguard.sql._missing import MissingSearch
from bloomguard.sql._target import KeyColumns, table_columns

if TYPE_CHECKING:  # importing it needs greenlet, which only async users have
    from sqlalchemy.ext.asyncio import AsyncEngine

T = TypeVar("T")


class AsyncGuard(BaseGuard):
    """`Guard` for asyncio: the same options, and every method that does I/O is awaited."""

    def __init__(
        self,
        engine: "AsyncEngine",
        *keys: KeyColumns,
        error_rate: float = 0.01,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
        max_staleness: float | None = None,
        memory_limit: int | None = None,
        background: bool = True,
    ) -> None:
        if not hasattr(engine, "sync_engine"):
            raise TypeError(f"expected an AsyncEngine, not {type(engine).__name__}: use Guard")
        self._engine = engine
        policy = SizingPolicy(error_rate, memory_limit)
        super().__init__(engine.sync_engine, keys, policy, quiet_window, max_staleness, background)

    async def install(self, *, allow_publication: bool = False) -> None:
        await self._run(lambda: self._keeper.install(allow_publication))

    async def uninstall(self) -> None:
        await self._run(self._keeper.uninstall)

    async def wait_ready(self, timeout: float | None = None) -> bool:
        started = time.monotonic()
        while not await self._run(lambda: self._keeper.check_ready(forever=timeout is None)):
            if timeout is not None and time.monotonic() - started >= timeout:
                return False
            await asyncio.sleep(WAIT_STEP)
        return True

    async def missing(self, key: KeyColumns, values: Iterable[T]) -> list[T]:
        search = MissingSearch(self._keeper, table_columns(key), values)
        await self._run(search.screen)
        return await self._run(search.confirm)

    async def rebuild(self, *, progress: Progress | None = None) -> None:
        """`progress` is called in another thread."""
        await self._run(lambda: self._keeper.rebuild(progress))

    async def compact(self, *, vacuum: bool = True, progress: Progress | None = None) -> None:
        await self._run(lambda: self._keeper.rebuild(progress, vacuum=vacuum))

    async def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        return await self._run(lambda: self._keeper.verify(progress))

    async def close(self) -> None:
        self._detach_all()
        await asyncio.to_thread(self._keeper.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _run(self, work: Callable[[], T]) -> T:
        connections = self._keeper.connections
        if connections.borrowed:  # its one connection belongs to this loop
            return await _private.in_greenlet(work)
        pool_is_free = not getattr(self._engine.pool, "checkedout", int)()
        if not connections.can_open or (pool_is_free and self._keeper.watch.driver_begins):
            async with self._engine.connect():  # shows us how the engine's connections behave
                pass
        return await asyncio.to_thread(connections.run, work)

    def _session_class(self, sessions: Any) -> type[Session]:
        from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session

        if isinstance(sessions, async_scoped_session):
            sessions = sessions.session_factory
        made = getattr(sessions, "class_", sessions)
        if not (isinstance(made, type) and issubclass(made, AsyncSession)):
            return super()._session_class(sessions)
        # Factories share SQLAlchemy's Session class unless they are given their own.
        is_factory = made is not sessions
        current = (is_factory and sessions.kw.get("sync_session_class")) or made.sync_session_class
        if sessions is AsyncSession or vars(current).get("_bloomguard_made_for") is sessions:
            return current
        own = type(current.__name__, (current,), {"_bloomguard_made_for": sessions})
        if is_factory:
            sessions.configure(sync_session_class=own)
        else:
            sessions.sync_session_class = own
        return own
