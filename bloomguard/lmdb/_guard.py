"""The guard of an LMDB environment: what `env.guard` offers."""

import time
from typing import TYPE_CHECKING

from bloomguard._common.reports import FilterStats, Progress, State, VerifyReport, filter_stats
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._build import count_missing
from bloomguard.lmdb._compaction import compact
from bloomguard.lmdb._database import Database
from bloomguard.lmdb._proof import OvertakenError
from bloomguard.lmdb._scan import UnguardableError
from bloomguard.lmdb._sidecar import CLOSED

if TYPE_CHECKING:
    from bloomguard.lmdb._environment import Environment

_SECONDS_BETWEEN_LOOKS = 0.002


class Guard:
    """The filters of an environment: one for each database that this process has opened."""

    def __init__(self, env: "Environment") -> None:
        self._env = env
        self._keeper = env._keeper

    @property
    def enabled(self) -> bool:
        """Set it to False to have LMDB answer every lookup. Writes still reach the filters."""
        return self._keeper.enabled

    @enabled.setter
    def enabled(self, enabled: bool) -> None:
        self._keeper.enabled = bool(enabled)
        for db in list(self._keeper.handles.values()):
            db._enabled = bool(enabled)

    def wait_ready(self, timeout: float | None = None) -> bool:
        """True once every filter answers. False after `timeout`, or if waiting cannot help."""
        keeper, started = self._keeper, time.monotonic()
        earlier = {db: db._failure for db in keeper.databases()}
        while self.enabled and not keeper.closed:
            waiting = [db for db in keeper.databases() if keeper.trouble(db)]
            if not waiting:
                return not keeper.closed
            hopeless = all(_cannot_be_built(db, earlier.get(db)) for db in waiting)
            if hopeless or not keeper.works_in_background():
                break
            if timeout is not None and time.monotonic() - started >= timeout:
                break
            keeper.wake()
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return False

    def rebuild(self, *, progress: Progress | None = None) -> None:
        """Build new filters from a scan, while readers and writers carry on."""
        self._keeper.rebuild(progress)

    def compact(self, *, progress: Progress | None = None) -> None:
        """Swap in a compacted copy of the store, then rebuild. Raises CompactionError if unsafe."""
        compact(self._env)
        self._keeper.rebuild(progress)

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Look for stored keys that a filter calls absent. Such a filter stops answering."""
        keeper = self._keeper
        if not keeper.sidecar.is_usable():
            raise BloomguardError(keeper.sidecar.commit_lock.refusal)
        checked, missing, unused = {}, {}, []
        for db in keeper.databases():
            sidecar = keeper.sidecar
            counts = not keeper.trouble(db) and count_missing(keeper.store, sidecar, db, progress)
            if not counts:
                unused.append(db._label)
                continue
            checked[db._label], missing[db._label] = counts
            if missing[db._label]:
                with sidecar.commit_lock:
                    sidecar.ledger.strike_off(db._digest)
        return VerifyReport(checked=checked, missing=missing, unused=tuple(unused))

    def stats(self) -> dict[str, FilterStats]:
        """By database name. The unnamed database is "main"."""
        keeper = self._keeper
        databases = list(keeper.handles.values()) if keeper.closed else keeper.databases()
        return {db._label: self._stats(db) for db in databases}

    def _stats(self, db: Database) -> FilterStats:
        state, detail = self._state(db)
        if bloom := db._bloom:
            return filter_stats(state, detail, db._tally(), bloom.shape, bloom.keys)
        return filter_stats(state, detail, db._tally())

    def _state(self, db: Database) -> tuple[State, str]:
        keeper = self._keeper
        if keeper.closed:
            return "closed", CLOSED
        trouble = keeper.trouble(db)
        if not self.enabled:
            return "off", "answering is turned off: set guard.enabled = True"
        if not trouble:
            return "ready", ""
        if db._failure:
            return "stale", f"{trouble}, and the last build failed: {db._failure}"
        automatic = keeper.works_in_background()
        if keeper.sidecar.is_building(db._digest) or (automatic and not db._has_answered):
            return "building", f"{trouble}: one is being built"
        if automatic:
            return "stale", f"{trouble}: it will be rebuilt in the background"
        return "stale", f"{trouble}: {keeper.sidecar.build_lock.refusal or 'a rebuild mends this'}"


def _cannot_be_built(db: Database, earlier_failure: Exception | None) -> bool:
    """What failed before the wait began, a full disk say, may have been mended since."""
    failure = db._failure
    if failure is None or isinstance(failure, OvertakenError):
        return False
    return failure is not earlier_failure or isinstance(failure, UnguardableError)
