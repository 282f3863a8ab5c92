"""A cache's guard."""

from collections.abc import Mapping

from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard.cache._directory import Directory
from bloomguard.lmdb._api.guard import Guard


class CacheGuard:
    """A BaseGuard that stays good when the store is closed and opened again, as around a fork."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    @property
    def _current(self) -> Guard:
        return self._directory.open().env.guard

    @property
    def enabled(self) -> bool:
        return self._directory.is_guard_enabled

    @enabled.setter
    def enabled(self, enabled: bool) -> None:
        self._directory.is_guard_enabled = bool(enabled)
        self._current.enabled = enabled

    def stats(self) -> Mapping[str, FilterStats]:
        return self._current.stats()

    def wait_ready(self, timeout: float | None = None) -> bool:
        return self._current.wait_ready(timeout)

    def rebuild(self, *, progress: Progress | None = None) -> None:
        self._current.rebuild(progress=progress)

    def compact(self, *, progress: Progress | None = None) -> None:
        self._current.compact(progress=progress)

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        return self._current.verify(progress=progress)
