"""Guards without triggers. It is mixed into a database's backend, in place of the log.

Invariant: a filter holds every key committed before its scan began. No log adds to it, so it
is trusted only for `max_staleness` from then, and only until this engine commits a write.
"""

import abc
import math
import time
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Backend, BackendOptions, InstallOptions, Report, Saving
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.signals import NotWorthIt, Unreadable
from bloomguard.sql._backends.synced_filter import SyncedFilter, empty_filter
from bloomguard.sql._engine.watch import EngineWatch

_SHARE_SPENT_SCANNING = 0.2  # at most
_SECONDS_A_ROW = 5e-6  # at most: a scan that took longer was held up by something else
_PAUSE_WHEN_TOO_LARGE = 100  # times a scan's duration, before another try


class Scanning(Backend):
    needs_triggers = False
    has_quiet_windows = False
    saves_in_background = True  # there is nothing to save at the end

    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        super().__init__(engine, options)
        if not self.connections.work_in_any_thread:
            raise InstallError(
                "triggers=False needs a connection of its own, which a database in memory or a "
                "StaticPool cannot give: leave triggers on"
            )
        self._max_staleness = options.max_staleness
        self._watch = EngineWatch.of(engine)
        self._rows: dict[KeySpec, int] = {}
        self._too_large: dict[KeySpec, tuple[float, str]] = {}  # until when, and the advice

    @abc.abstractmethod
    def inspect(self, connection: Connection, spec: KeySpec) -> tuple[tuple[str, ...], Any, bool]:
        """The kinds by the catalog, what `vet` needs, and whether its name could mean another.

        Raises InstallError if the key cannot be guarded.
        """

    @abc.abstractmethod
    def count_rows(self, connection: Connection, spec: KeySpec) -> int: ...

    def install(
        self, connection: Connection, specs: list[KeySpec], options: InstallOptions
    ) -> None:
        for spec in specs:
            self.inspect(connection, spec)

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        """Another guard's triggers on the same key stay."""

    def load(self, connection: Connection, spec: KeySpec) -> None:
        self.inspect(connection, spec)

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        """It has no place for one."""

    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        rebuild()

    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        saving: Saving,
    ) -> SyncedFilter:
        until, advice = self._too_large.get(spec, (0.0, ""))
        if saving is not Saving.EMPTY_LOG and time.monotonic() < until:  # unless it is explicit
            raise NotWorthIt(advice)
        began, commits = time.monotonic(), self._watch.commits
        kinds, position, may_be_shadowed = self.inspect(connection, spec)
        expected = self._rows.get(spec) or self.count_rows(connection, spec)
        synced = SyncedFilter(spec, empty_filter(policy, spec, expected), kinds, position)
        scan_began = time.monotonic()
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)
            synced.keys += len(keys)
            report(synced.keys, expected)
        self._rows[spec] = synced.keys
        self._check_cost(spec, min(time.monotonic() - scan_began, synced.keys * _SECONDS_A_ROW))
        synced.may_be_shadowed = may_be_shadowed
        synced.trust = (began + self._max_staleness, commits)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        """It leaves the filter's trust as it is."""
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        raise Unreadable

    def _check_cost(self, spec: KeySpec, seconds: float) -> None:
        self._too_large.pop(spec, None)
        if seconds > _SHARE_SPENT_SCANNING * self._max_staleness:
            enough = math.ceil(2 * seconds / _SHARE_SPENT_SCANNING)  # with room to grow
            advice = (
                f"a scan takes {seconds:.2g} s, which is too long to repeat every "
                f"{self._max_staleness:g} s: max_staleness={enough} would do"
            )
            self._too_large[spec] = (time.monotonic() + _PAUSE_WHEN_TOO_LARGE * seconds, advice)
            raise NotWorthIt(advice)
