"""What every guard offers, whatever its store."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from bloomguard._common.reports import FilterStats, Progress, VerifyReport


@runtime_checkable
class BaseGuard(Protocol):
    """What every guard offers: an LMDB environment's `guard`, a cache's `guard`, or a SQL `Guard`.

    `AsyncGuard` has the same members, and those that do I/O are awaited.
    """

    @property
    def enabled(self) -> bool:
        """Set it to False to have the store answer every lookup. Writes are still tracked."""

    @enabled.setter
    def enabled(self, enabled: bool) -> None: ...

    def stats(self) -> Mapping[str, FilterStats]:
        """Each filter's state and this process's counters, by the filter's name."""

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Have the filters built or loaded, and return True once they all answer.

        It returns False after `timeout` seconds, or sooner if waiting cannot help.
        """

    def rebuild(self, *, progress: Progress | None = None) -> None:
        """Build new filters from a scan, while readers and writers carry on."""

    def compact(self, *, progress: Progress | None = None) -> None:
        """Reclaim the store's free space, and then rebuild the filters."""

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Scan the store for keys that a filter calls absent. Such a filter stops answering.

        The report is true if no key is missing.
        """
