"""Polling PostgreSQL, and deciding when a quiet window is fair to its writers."""

from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection

from bloomguard.sql._backends.base import POLL_LIMIT
from bloomguard.sql._backends.polling import Poller
from bloomguard.sql._backends.postgresql.schema import sqlstate
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import LogBroken, LogTooLong, Reconnect
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._sqlalchemy.connections import pooled

MOST_COMMITS_A_SECOND = 10
_TRUSTED_SHARE = 0.9  # of a window: the two clocks need not run at the same speed
_SPLIT_BY_POOLER = ("26000", "42P05")  # a prepared statement was missing, or there already


@dataclass(frozen=True, slots=True)
class LogPosition:
    filter_id: int
    relation: int
    table: str  # qualified and quoted
    state: str
    snapshot: str  # never stored: transaction ids mean nothing outside `state`

    @property
    def fingerprint(self) -> str:
        return _split(self.state)[0]

    def with_generation(self, generation: str) -> "LogPosition":
        fingerprint, _, server = _split(self.state)
        return replace(self, state=f"{fingerprint} {generation} {server}")

    def moved_to(self, state: str | None, snapshot: str) -> "LogPosition":
        """Raises LogBroken unless the log leads from here to there."""
        if state != self.state:
            raise LogBroken(_what_changed(self.state, state))
        if int(snapshot.split(":")[1]) < int(self.snapshot.split(":")[1]):
            raise LogBroken("the server went back in time")
        return LogPosition(self.filter_id, self.relation, self.table, state, snapshot)


def _split(state: str) -> tuple[str, str, str]:
    """The parts of `bloomguard.poll`'s state: the table's, the snapshot's and the server's."""
    fingerprint, generation, *server = state.rsplit(" ", 4)
    return fingerprint, generation, " ".join(server)


def _what_changed(before: str, now: str | None) -> str:
    if now is None:
        return "it was uninstalled, or the server crashed"
    (old_table, _, old_server), (table, _, server) = _split(before), _split(now)
    if table != old_table:
        return "its table or trigger has changed"
    return "the server has restarted" if server != old_server else "a new snapshot was stored"


def check_for_gap(keys: Any) -> None:
    if None in keys:
        raise LogBroken("its log grew too long and was dropped")


@dataclass
class PollHistory:
    """What outlives one line."""

    commits: Rate
    needs_transactions: bool = False


class PostgresPoller(Poller):
    def __init__(self, connection: Connection, history: PollHistory) -> None:
        self._history = history
        # A single statement is right at any level, but SERIALIZABLE would take predicate locks.
        default = connection.exec_driver_sql("SHOW default_transaction_isolation").scalar()
        connection.rollback()
        self._in_transactions = history.needs_transactions or default != "read committed"
        level = "READ COMMITTED" if self._in_transactions else "AUTOCOMMIT"
        self._pooled = pooled(connection.execution_options(isolation_level=level))
        self._cursor = self._pooled.cursor()
        marks = ["$1", "$2"] if connection.dialect.driver == "asyncpg" else ["%s", "%s"]
        self._open_window = f"SELECT bloomguard.open_window({marks[0]})"
        self._poll = f"SELECT * FROM bloomguard.poll({', '.join(marks)}, {POLL_LIMIT})"

    def poll(self, synced: SyncedFilter, window: float) -> float:
        quiet = 0.0
        if window and self._history.commits.per_second < MOST_COMMITS_A_SECOND:
            quiet = self._ask(self._open_window, round(window * 1e6))[0] / 1e6
        position: LogPosition = synced.position
        state, snapshot, keys, namesakes, commits = self._ask(
            self._poll, position.filter_id, position.snapshot
        )
        position = position.moved_to(state, snapshot)
        self._history.commits.read(commits)
        if keys:
            check_for_gap(keys)
            if len(keys) >= POLL_LIMIT:
                raise LogTooLong
            synced.add_logged(keys)
        synced.position = position
        synced.may_be_shadowed = namesakes and synced.spec.schema is None
        return quiet * _TRUSTED_SHARE

    def _ask(self, sql: str, *parameters: object) -> Any:
        try:
            self._cursor.execute(sql, parameters)
            row = self._cursor.fetchone()
            if self._in_transactions:
                self._pooled.commit()
        except Exception as error:
            if sqlstate(error) in _SPLIT_BY_POOLER and not self._in_transactions:
                self._history.needs_transactions = True
                raise Reconnect from error
            raise
        return row
