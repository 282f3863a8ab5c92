"""Guards without triggers. Scans take the place of the log.

Invariant: a filter holds every key committed before its scan began, and is trusted only for
`max_staleness` from then. This engine's later writes are added to it where their keys are known.
One whose keys are not known sets it aside, unless the catalog shows that it can add none.
"""

import math
from dataclasses import dataclass

from sqlalchemy import Connection

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard._runtime import clock
from bloomguard._runtime.catching import or_none
from bloomguard._runtime.clock import Lease
from bloomguard.sql._backends.base import Database, Report, Saving, Source
from bloomguard.sql._backends.signals import NotWorthIt
from bloomguard.sql._backends.synced_filter import SyncedFilter, empty_filter
from bloomguard.sql._engine.writes import OwnWrites, Write
from bloomguard.sql._keys.binding import Binding
from bloomguard.sql._keys.encoding import SEPARATOR, stored_key_encoder
from bloomguard.sql._keys.spec import KeySpec

_SHARE_SPENT_SCANNING = 0.2  # at most
_SECONDS_A_ROW = 5e-6  # at most: a scan that took longer was held up by something else
_PAUSE_WHEN_TOO_LARGE = 100  # times a scan's duration, before another try


@dataclass
class _Heard:
    """A filter's position among the engine's own writes."""

    writes: OwnWrites
    number: int
    quiet: frozenset[str]  # tables whose writes go no further
    binding: Binding
    unknown: Write | None = None  # the first that may have added a key which the filter lacks

    def add(self, synced: SyncedFilter, writes: list[Write]) -> None:
        for write in writes:
            if (keys := or_none(self._keys_of, write, synced)) is None:
                self.unknown = write
                return
            synced.bloom.update(keys)
            synced.keys += len(keys)

    def _keys_of(self, write: Write, synced: SyncedFilter) -> list[str] | None:
        spec, change, rows = synced.spec, write.change, write.rows
        if change is None or change.table not in self.quiet:
            return None
        if change.bare_table != spec.table.lower() or change.verb == "delete":
            return []
        if change.verb == "update":
            is_generated = any(kind.room == 0 for kind in synced.kinds)
            return None if is_generated or any(map(change.may_set, spec.column_names)) else []
        if rows is None or not rows.values.keys() >= set(spec.column_names):
            return None
        columns = []
        for part, name, kind in zip(spec.columns, spec.column_names, synced.kinds, strict=True):
            encode = stored_key_encoder(
                rows.types[name], kind, self.binding, is_lowered=part != name
            )
            columns.append(list(map(encode, rows.values[name])))
        keys = list(zip(*columns, strict=True))
        return None if any(None in key for key in keys) else [SEPARATOR.join(key) for key in keys]


def unknown_write(synced: SyncedFilter) -> Write | None:
    """Add the keys that this engine has written. Returns a write for which that is impossible."""
    heard: _Heard = synced.position
    if heard.number != heard.writes.end and not heard.unknown:
        writes, end = heard.writes.since(heard.number)
        heard.add(synced, writes)
        heard.number = end
    return heard.unknown


class Scanning(Source):
    def __init__(self, database: Database, max_staleness: float) -> None:
        if database.connections.are_borrowed:
            raise InstallError(
                "triggers=False needs a connection of its own, which a database in memory or a "
                "StaticPool cannot give: leave triggers on"
            )
        super().__init__(database)
        self._max_staleness = max_staleness
        self._writes = database.watch.follow_writes(database.engine)
        self._rows: dict[KeySpec, int] = {}
        self._too_large: dict[KeySpec, tuple[float, str]] = {}  # until when, and the advice

    def load(self, connection: Connection, spec: KeySpec) -> None:
        self.database.inspect(connection, spec)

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
        if saving is not Saving.EMPTY_LOG and clock.now() < until:  # unless it is explicit
            raise NotWorthIt(advice)
        began, (open_writes, number) = clock.now(), self._writes.open_now()
        kinds, identity, may_be_shadowed = self.database.inspect(connection, spec)
        expected = self._rows.get(spec) or self.database.count_rows(connection, spec)
        quiet = self.database.quiet_names(connection, spec)
        position = _Heard(self._writes, number, quiet, self.database.binding)
        synced = SyncedFilter(spec, empty_filter(policy, spec, expected), kinds, position)
        scan_began = clock.now()
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)
            synced.keys += len(keys)
            report(synced.keys, expected)
        self._rows[spec] = synced.keys
        self._check_cost(spec, min(clock.now() - scan_began, synced.keys * _SECONDS_A_ROW))
        synced.identity, synced.may_be_shadowed = identity, may_be_shadowed
        synced.trust = (Lease(began, self._max_staleness), None)
        position.add(synced, open_writes)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        """It leaves the filter's trust as it is."""
        for keys in self.scan(connection, synced):
            synced.bloom.update(keys)

    def _check_cost(self, spec: KeySpec, seconds: float) -> None:
        self._too_large.pop(spec, None)
        if seconds > _SHARE_SPENT_SCANNING * self._max_staleness:
            enough = math.ceil(2 * seconds / _SHARE_SPENT_SCANNING)  # with room to grow
            advice = (
                f"a scan takes {seconds:.2g} s, which is too long to repeat every "
                f"{self._max_staleness:g} s: max_staleness={enough} would do"
            )
            self._too_large[spec] = (clock.now() + _PAUSE_WHEN_TOO_LARGE * seconds, advice)
            raise NotWorthIt(advice)
