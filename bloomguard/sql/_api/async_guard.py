"""The guard for an AsyncEngine. It awaits the same work that Guard does, in another thread."""

import asyncio
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, TypeVar

from sqlalchemy import MetaData
from sqlalchemy.orm import Session

from bloomguard._common.reports import Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._runtime.waiting import pauses, sleep
from bloomguard.sql._api.base import SQLGuard
from bloomguard.sql._api.missing import MissingSearch
from bloomguard.sql._api.options import DEFAULT_QUIET_WINDOW
from bloomguard.sql._hooks.sessions import session_class
from bloomguard.sql._keys.spec import KeyColumns, key_parts
from bloomguard.sql._sqlalchemy.greenlets import in_greenlet

if TYPE_CHECKING:  # importing it needs greenlet, which only async users have
    from sqlalchemy.ext.asyncio import AsyncEngine

T = TypeVar("T")

_GRACE = 1.0  # seconds that the last look may take, beyond a timeout


class AsyncGuard(SQLGuard):
    """`Guard` for an AsyncEngine. It has the same options, and its methods that do I/O are awaited.

    A poll runs in the caller's task. Loading and building run in another thread, on a connection of
    their own, so an `async_creator` must work on any event loop.
    """

    def __init__(
        self,
        engine: "AsyncEngine",
        *keys: KeyColumns | MetaData,
        error_rate: float = 0.01,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
        max_staleness: float | None = None,
        memory_limit: int | None = None,
        background: bool = True,
        triggers: bool = True,
        audit: float = 0.0,
    ) -> None:
        if not hasattr(engine, "sync_engine"):
            raise TypeError(f"expected an AsyncEngine, not {type(engine).__name__}: use Guard")
        policy = SizingPolicy(error_rate, memory_limit)
        super().__init__(
            engine.sync_engine,
            keys,
            policy,
            quiet_window,
            max_staleness,
            background,
            triggers,
            audit,
        )

    async def install(self, *, allow_publication: bool = False) -> None:
        """Create or mend the triggers and build the filters, as `Guard.install` does."""
        await self._run(lambda: self._install(allow_publication))

    async def uninstall(self) -> None:
        """Drop the triggers of this guard's keys, and our tables once no key is left."""
        await self._run(self._manager.uninstall)

    async def wait_ready(self, timeout: float | None = None) -> bool:
        """Return True once every filter answers, or False after `timeout` seconds."""
        limit = None if timeout is None else timeout + _GRACE
        manager = self._manager

        def polls_succeed() -> bool | None:
            return all(map(manager.polled, manager.guarded_keys.values()))

        try:
            async with asyncio.timeout(limit) as time_limit:  # for a connection that hangs
                for pause in pauses(timeout):
                    await asyncio.to_thread(sleep, pause)  # the loop's own clock may be frozen
                    is_ready = await self._run(lambda: manager.check_ready(forever=limit is None))
                    if is_ready is False:
                        return False
                    # Again on this loop, whose lookups have a connection of their own for polls.
                    is_ready = is_ready and await in_greenlet(polls_succeed)
                    if is_ready:
                        return True
        except TimeoutError:
            if not time_limit.expired():
                raise
        return False

    async def missing(self, key: KeyColumns, values: Iterable[T]) -> list[T]:
        """Return those of `values` that no committed row has, as `Guard.missing` does."""
        search = MissingSearch(self._decider, key_parts(key), values)
        await in_greenlet(search.try_poll)
        await self._run(search.screen)
        return await self._run(search.confirm)

    async def rebuild(self, *, progress: Progress | None = None) -> None:
        """Build new filters from a scan and save them. `progress` is called in another thread."""
        await self._run(lambda: self._manager.rebuild(progress))

    async def compact(self, *, vacuum: bool = True, progress: Progress | None = None) -> None:
        """Rebuild the filters and empty the log. Then run VACUUM, unless `vacuum` is False."""
        await self._run(lambda: self._manager.rebuild(progress, vacuum=vacuum))

    async def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Scan the tables for keys that a filter calls absent. Such a filter stops answering."""
        return await self._run(lambda: self._manager.verify(progress))

    async def close(self) -> None:
        """Detach the guard, and end its threads and connections. The triggers stay."""
        self._detach_all()
        await in_greenlet(self._manager.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _run(self, work: Callable[[], T]) -> T:
        return await self._manager.connections.run_from_loop(work)

    def _session_class(self, sessions: object) -> type[Session]:
        return async_session_class(sessions)


def async_session_class(sessions: Any) -> type[Session]:
    """The class of the blocking-style sessions inside a factory's async ones."""
    from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session

    if isinstance(sessions, async_scoped_session):
        sessions = sessions.session_factory
    made = getattr(sessions, "class_", sessions)
    if not (isinstance(made, type) and issubclass(made, AsyncSession)):
        return session_class(sessions)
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
