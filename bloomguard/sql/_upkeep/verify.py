"""Checks a filter against a scan of its table."""

import contextlib

from sqlalchemy import Connection

from bloomguard._common.reports import Progress
from bloomguard._common.verify import Comparison, compare
from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Source
from bloomguard.sql._backends.signals import LogBroken
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._upkeep.builder import FilterBuilder, persistently
from bloomguard.sql._upkeep.sampling import hidden_rows

_ROWS_READ = 100_000  # as the application would, in one query, for which DDL may have to wait


def verify_filter(
    builder: FilterBuilder, connection: Connection, guarded: GuardedKey, progress: Progress | None
) -> Comparison | None:
    """None if no filter is in use."""

    def attempt() -> Comparison | None:
        with contextlib.suppress(InstallError):
            if guarded.synced is None:
                builder.load(connection, guarded)
        if (synced := guarded.synced) is None:
            return None
        try:
            builder.source.catch_up(connection, synced)
            outcome = _compare(builder.source, connection, synced, progress)
            if outcome and not outcome.missing and guarded.parts:
                rows = hidden_rows(builder.source, connection, synced, guarded.parts, _ROWS_READ)
                outcome = outcome._replace(missing=rows)
        except LogBroken as why:
            guarded.lose(synced, f"{why}; a new filter is on its way")
            raise
        if outcome and outcome.missing:
            guarded.condemn(synced, "verify() found stored keys missing from it; call rebuild()")
        return outcome

    return persistently(guarded, attempt)


def _compare(
    source: Source, connection: Connection, synced: SyncedFilter, progress: Progress | None
) -> Comparison | None:
    def still_missing(suspects: Keys) -> int:
        with (
            source.database.connections.open() as other
        ):  # they may have been committed since the poll
            source.catch_up(other, synced)
        return synced.bloom.contains_many(suspects).count(False)

    def report(checked: int) -> None:
        if progress:
            progress(synced.spec.name, checked, None)

    return compare(synced.bloom, source.scan(connection, synced), still_missing, report)
