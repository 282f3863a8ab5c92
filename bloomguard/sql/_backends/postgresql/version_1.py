"""Reads the guards of release 0.1 as they are, until `install()` upgrades them.

All keys share one log and one quiet window there. A filter holds every key of the transactions
that its position's snapshot can see, as long as the position's state is the server's. That state
covers the table, its triggers, the saved filter's generation and the server's own life.
"""

import contextlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import POLL_LIMIT, Report, Saving
from bloomguard.sql._backends.postgresql import catalog
from bloomguard.sql._backends.postgresql.log import Channel, Log, key_sql
from bloomguard.sql._backends.postgresql.position import check_order
from bloomguard.sql._backends.postgresql.transactions import run_verbatim, stream, transaction
from bloomguard.sql._backends.rate import Rate
from bloomguard.sql._backends.signals import Busy, CatchUpNeeded, LogBroken
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter, empty_filter, parse_saved
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec, quote

_LOCK_CLASS = 1651273581
_MOST_COMMITS_A_SECOND = 10  # this version leaves it to readers to let writers win


class Position(NamedTuple):
    log: "Version1"
    state: str  # the table's fingerprint, the saved filter's generation, and three of the server
    snapshot: str

    @property
    def fingerprint(self) -> str:
        return self.state.rsplit(" ", 4)[0]

    def moved_to(self, state: str | None, snapshot: str) -> "Position":
        if state != self.state:
            raise LogBroken("its table, its guard or the server has changed")
        check_order(self.snapshot, snapshot)
        return self._replace(snapshot=snapshot)


class Version1(Log):
    def __init__(self, spec: KeySpec, entry: catalog.Entry) -> None:
        super().__init__(spec, entry)
        self._id: int = entry.row.id
        self._table = f"{quote(entry.row.schema_name)}.{quote(entry.row.table_name)}"
        self._commits = Rate(memory=0.5)

    @property
    def tables(self) -> list[str]:
        return ["bloomguard.log", "bloomguard.filters"]

    def saved_bytes(self, connection: Connection) -> bytes | None:
        sql = text("SELECT snapshot FROM bloomguard.read_snapshot(:id)")
        data: bytes | None = connection.scalar(sql, {"id": self._id})
        return data

    def load(self, connection: Connection) -> SyncedFilter | None:
        with self._view(connection) as (kinds, position, _):
            return self._read_saved(connection, kinds, position)

    def build(
        self, connection: Connection, policy: SizingPolicy, report: Report, saving: Saving
    ) -> SyncedFilter:
        with self._view(connection) as (kinds, position, may_save):
            if saves := may_save and saving is not Saving.NOT_SAVED:
                self._claim(connection)
            total = run_verbatim(connection, f"SELECT count(*) FROM {self._table}").scalar_one()
            synced = SyncedFilter(
                self.spec, empty_filter(policy, self.spec, total), kinds, position
            )
            for keys in self._stream_table(connection, synced):
                synced.bloom.update(keys)
                synced.keys += len(keys)
                report(synced.keys, total)
            if saves:
                self._store(connection, synced)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        start: Position = synced.position
        with transaction(connection, "REPEATABLE READ"):
            entry = catalog.find(connection, self.spec)
            if entry is None or entry.row.version != 1:
                raise LogBroken("it was uninstalled or upgraded")
            moved = start.moved_to(*self._state(connection))
            self._read_log(connection, synced, start.snapshot)
            synced.position = moved

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        with transaction(connection):
            yield from self._stream_table(connection, synced)

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        with self._view(connection) as (kinds, position, may_save):
            if may_save and position.state == synced.position.state:
                self._claim(connection)
                if folded := self._read_saved(connection, kinds, position):
                    self._store(connection, folded)

    def poll(self, channel: Channel, synced: SyncedFilter, window: int) -> int:
        quiet = 0
        if window and self._commits.per_second < _MOST_COMMITS_A_SECOND:
            sql = "SELECT pg_catalog.concat(bloomguard.open_window($1::text::bigint))"
            quiet = int(channel.ask(sql, (str(window),))[0])
        start: Position = synced.position
        call = f"bloomguard.poll({self._id}, $1, {POLL_LIMIT})"
        sql = f"SELECT pg_catalog.concat(pg_catalog.to_json({call}))"
        answer = json.loads(channel.ask(sql, (start.snapshot,))[0])
        state, snapshot, keys, has_namesake, commits = answer.values()
        moved = start.moved_to(state, snapshot)
        self._commits.read(commits)
        if keys and len(keys) >= POLL_LIMIT:
            raise CatchUpNeeded
        _add(synced, keys or ())
        synced.may_be_shadowed = has_namesake and self.spec.schema is None
        synced.position = moved
        return quiet

    @contextlib.contextmanager
    def _view(self, connection: Connection) -> Iterator[tuple[Kinds, Position, bool]]:
        with transaction(connection):
            connection.execute(text("SELECT bloomguard.start_epoch()"))
        # The lock comes before the snapshot, which a rewrite or a rename would not respect.
        with transaction(connection, "REPEATABLE READ", lock=self._table):
            kinds, row = self.check(connection)
            state, snapshot = self._state(connection)
            if state is None:
                raise LogBroken("the server crashed, and this connection may not write")
            yield kinds, Position(self, state, snapshot), row.may_store

    def _state(self, connection: Connection) -> Any:
        sql = text("SELECT state, now FROM bloomguard.poll(:id, NULL, 0)")
        return connection.execute(sql, {"id": self._id}).one()

    def _read_saved(
        self, connection: Connection, kinds: Kinds, position: Position
    ) -> SyncedFilter | None:
        sql = text("SELECT * FROM bloomguard.read_snapshot(:id)")
        row = connection.execute(sql, {"id": self._id}).first()
        if row is None or row.fingerprint != position.fingerprint:
            return None
        if (bloom := parse_saved(row.snapshot)) is None:
            return None
        synced = SyncedFilter(self.spec, bloom, kinds, position, row.keys, saved=True)
        try:
            self._read_log(connection, synced, None)
        except LogBroken:
            return None
        return synced

    def _read_log(self, connection: Connection, synced: SyncedFilter, since: str | None) -> None:
        sql = text("SELECT * FROM bloomguard.read_log(:id, CAST(:since AS text))")
        for keys in stream(connection, sql.bindparams(id=self._id, since=since)):
            _add(synced, keys)

    def _stream_table(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        sql = f"SELECT {key_sql(synced)} FROM {self._table}"
        for keys in stream(connection, text(sql.replace(":", r"\:"))):
            yield [key for key in keys if key is not None]

    def _claim(self, connection: Connection) -> None:
        sql = text(f"SELECT pg_try_advisory_xact_lock({_LOCK_CLASS}, :id)")
        if not connection.scalar(sql, {"id": self._id}):
            raise Busy

    def _store(self, connection: Connection, synced: SyncedFilter) -> None:
        position: Position = synced.position
        under, _, *server = position.state.rsplit(" ", 4)
        generation = connection.scalar(
            text("SELECT bloomguard.store(:id, :under, :keys, :data)"),
            {"id": self._id, "under": under, "keys": synced.keys, "data": synced.bloom.to_bytes()},
        )
        synced.position = position._replace(state=" ".join([under, generation, *server]))
        synced.saved, synced.backlog = True, 0


def _add(synced: SyncedFilter, keys: Any) -> None:
    if None in keys:
        raise LogBroken("its log grew too long and was dropped")
    synced.add_logged(keys)
