"""The guard of an LMDB environment: what `env.guard` offers."""

import weakref

from bloomguard._common.reports import FilterStats, Progress, State, VerifyReport, filter_stats
from bloomguard._common.verify import verify_report
from bloomguard._common.waiting import wait_until
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._files.filter_store import CLOSED
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.kernel import EnvironmentCore
from bloomguard.lmdb._lookup.proof import OvertakenError
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._upkeep.builder import Builder
from bloomguard.lmdb._upkeep.compaction import compact
from bloomguard.lmdb._upkeep.scan import UnguardableError
from bloomguard.lmdb._upkeep.verify import verify


class Guarded(EnvironmentCore):
    """The part of an environment that its guard works on."""

    __slots__ = ("_builder", "_guard")

    _filters: StoreFilters
    _builder: Builder
    _guard: "weakref.ref[Guard]"  # a cycle would keep a dropped environment open

    @property
    def guard(self) -> "Guard":
        """Statistics and maintenance for this environment's filters."""
        guard = self._guard() if hasattr(self, "_guard") else None
        if guard is None:
            guard = Guard(self)
            self._guard = weakref.ref(guard)
        return guard


def _parts_of(env: Guarded) -> tuple[StoreFilters, Builder]:
    return env._filters, env._builder


class Guard:
    """The filters of an environment: one for each database that this process has opened."""

    def __init__(self, env: Guarded) -> None:
        self._env = env  # keeps it open
        self._filters, self._builder = _parts_of(env)

    @property
    def enabled(self) -> bool:
        """Set it to False to have LMDB answer every lookup. Writes still reach the filters."""
        return self._filters.enabled

    @enabled.setter
    def enabled(self, enabled: bool) -> None:
        self._filters.set_enabled(bool(enabled))

    def wait_ready(self, timeout: float | None = None) -> bool:
        """True once every filter answers. False after `timeout`, or if waiting cannot help."""
        filters, builder = self._filters, self._builder
        earlier = {db: builder.history(db).failure for db in filters.databases()}

        def look() -> bool | None:
            waiting = [db for db in filters.databases() if builder.trouble(db)]
            if filters.closed or not filters.enabled:
                return False
            if not waiting:
                return True
            if all(_is_final(builder.history(db).failure, earlier.get(db)) for db in waiting):
                return False
            builder.wake()
            return None if builder.works_in_background() else False

        return wait_until(look, timeout)

    def rebuild(self, *, progress: Progress | None = None) -> None:
        """Build new filters from a scan, while readers and writers carry on."""
        self._builder.rebuild(progress)

    def compact(self, *, progress: Progress | None = None) -> None:
        """Swap in a compacted copy of the store, then rebuild. Raises CompactionError if unsafe."""
        compact(self._filters)
        self._builder.rebuild(progress)

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Look for stored keys that a filter calls absent. Such a filter stops answering."""
        filters = self._filters
        if not filters.files.is_usable():
            raise BloomguardError(filters.files.commit_lock.refusal)
        return verify_report(
            {
                db.label: None
                if self._builder.trouble(db)
                else verify(filters.store, filters.files, db, progress)
                for db in filters.databases()
            }
        )

    def stats(self) -> dict[str, FilterStats]:
        """By database name. The unnamed database is "main"."""
        filters = self._filters
        databases = list(filters.by_name.values()) if filters.closed else filters.databases()
        return {db.label: self._stats(db) for db in databases}

    def _stats(self, db: DatabaseFilter) -> FilterStats:
        state, detail = self._state(db)
        if bloom := db.bloom:
            return filter_stats(state, detail, db.lookup_counts(), bloom.shape, bloom.keys)
        return filter_stats(state, detail, db.lookup_counts())

    def _state(self, db: DatabaseFilter) -> tuple[State, str]:
        if self._filters.closed:
            return "closed", CLOSED
        trouble, history = self._builder.trouble(db), self._builder.history(db)
        if not self.enabled:
            return "off", "answering is turned off: set guard.enabled = True"
        if not trouble:
            return "ready", ""
        if history.failure:
            return "stale", f"{trouble}, and the last build failed: {history.failure}"
        automatic, files = self._builder.works_in_background(), self._filters.files
        if files.is_building(db.digest) or (automatic and not history.has_answered):
            return "building", f"{trouble}: one is being built"
        if automatic:
            return "stale", f"{trouble}: it will be rebuilt in the background"
        return "stale", f"{trouble}: {files.build_lock.refusal or 'a rebuild mends this'}"


def _is_final(failure: Exception | None, earlier_failure: Exception | None) -> bool:
    """What failed before the wait began, a full disk say, may have been mended since."""
    if failure is None or isinstance(failure, OvertakenError):
        return False
    return failure is not earlier_failure or isinstance(failure, UnguardableError)
