"""The guard for an Engine."""

from collections.abc import Callable, Iterable
from typing import Self, TypeVar

from sqlalchemy import Engine

from bloomguard._common.reports import Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.waiting import wait_until
from bloomguard.sql._api.base import DEFAULT_QUIET_WINDOW, SQLGuard, install_options, specs_of
from bloomguard.sql._backends.key_spec import KeyColumns, key_parts
from bloomguard.sql._lookups.missing import MissingSearch

T = TypeVar("T")


class Guard(SQLGuard):
    """Keeps a filter for each key, and answers absent lookups in the sessions it is attached to.

    A key is a column, or a tuple of columns of one table. Making a guard does no I/O.

    error_rate: the share of absent lookups that may still reach the database.
    quiet_window: PostgreSQL only. The seconds that a writer of one of these keys may be made to
        wait, so that misses need no poll each. 0 turns it off. If given, `install` sets it.
    max_staleness: gives up exactness. Other processes' commits may go unseen for these seconds.
    memory_limit: the most bytes for each filter. Too few cost accuracy, never correctness.
    background: with False there are no threads, and only explicit calls load or build filters.
    triggers: with False it installs nothing, and scans the table about every `max_staleness`.
    """

    def __init__(
        self,
        engine: Engine,
        *keys: KeyColumns,
        error_rate: float = 0.01,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
        max_staleness: float | None = None,
        memory_limit: int | None = None,
        background: bool = True,
        triggers: bool = True,
    ) -> None:
        if hasattr(engine, "sync_engine") or (
            isinstance(engine, Engine) and engine.dialect.is_async
        ):
            raise TypeError("this engine is asynchronous: use AsyncGuard")
        if not isinstance(engine, Engine):
            raise TypeError(f"expected an Engine from create_engine, not {type(engine).__name__}")
        policy = SizingPolicy(error_rate, memory_limit)
        super().__init__(
            engine, specs_of(keys), policy, quiet_window, max_staleness, background, triggers
        )

    def install(self, *, allow_publication: bool = False) -> None:
        """Create or mend the triggers and tables, and build the filters. Safe to call again.

        Raises InstallError, and changes nothing, if a column cannot be guarded.
        """
        options = install_options(self._quiet_window, allow_publication)
        self._run(lambda: self._manager.install(options))

    def uninstall(self) -> None:
        """Drop this guard's triggers, and with the database's last guard, our tables."""
        self._run(self._manager.uninstall)

    def wait_ready(self, timeout: float | None = None) -> bool:
        """True once every filter answers. Raises InstallError if the guard is not installed."""
        return wait_until(lambda: self._manager.check_ready(forever=timeout is None), timeout)

    def missing(self, key: KeyColumns, values: Iterable[T]) -> list[T]:
        """The values that no committed row has, in the order given. Exact."""
        search = MissingSearch(self._manager, key_parts(key), values)
        search.screen()
        return search.confirm()

    def rebuild(self, *, progress: Progress | None = None) -> None:
        """Build new filters from a scan and store them. Readers and writers carry on."""
        self._run(lambda: self._manager.rebuild(progress))

    def compact(self, *, vacuum: bool = True, progress: Progress | None = None) -> None:
        """Rebuild, empty the log and VACUUM."""
        self._run(lambda: self._manager.rebuild(progress, vacuum=vacuum))

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Scan the tables. The report is truthy if no stored key is missing from a filter."""
        return self._run(lambda: self._manager.verify(progress))

    def close(self) -> None:
        """Detach, and end the guard's threads and connections. The triggers stay."""
        self._detach_all()
        self._manager.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self, work: Callable[[], T]) -> T:
        return self._manager.connections.run(work)
