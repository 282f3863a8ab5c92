"""Reads a key's log, table and saved filter through the functions in sql/.

Schema versions 2 and 3 offer the same ones.

Invariant: a filter holds every key of the transactions that its position's snapshot can see. The
log leads on from there while the table, its partitions and the server are as the position has
them, and no note says that unread rows were dropped. A partition that has changed is scanned.
"""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import CHUNK, POLL_LIMIT, ROWS_WORTH_A_POLL, Report, Saving
from bloomguard.sql._backends.postgresql import catalog, inside
from bloomguard.sql._backends.postgresql.log import Channel, Log
from bloomguard.sql._backends.postgresql.position import (
    Partitions,
    check_nothing_unread,
    check_order,
)
from bloomguard.sql._backends.postgresql.statements import (
    Statements,
    labels_check,
    partitions_check,
)
from bloomguard.sql._backends.postgresql.transactions import (
    CHANGED_MEANWHILE,
    sqlstate,
    stream,
    transaction,
)
from bloomguard.sql._backends.signals import CatchUpNeeded, LogBroken, Unreadable
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter, empty_filter, parse_saved
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec

_NO_PARTITIONS = Partitions("")
_FIRST_PAGES, _MOST_PAGES = 16, 1024  # read under one lock
_PIECE = 1 << 20  # bytes of a filter that are sent at once


class Position(NamedTuple):
    log: "Version2"
    table: str  # its state
    server: str  # its state, outside which a snapshot means nothing
    partitions: Partitions
    snapshot: str
    statements: Statements


class _View(NamedTuple):
    """What one transaction sees: everything up to `position`, and perhaps more."""

    position: Position
    kinds: Kinds
    may_save: bool
    may_be_shadowed: bool


class Version2(Log):
    def __init__(self, spec: KeySpec, entry: catalog.Entry) -> None:
        super().__init__(spec, entry)
        self._tag: str = entry.row.tag
        self._tables_in: str = getattr(entry.row, "private_schema", self.home)
        self._saves_in_pieces = self._tables_in != self.home  # both came with version 3
        if not (self._tag + self._tables_in).replace("_", "").isalnum():
            raise spec.refused(f"schema {self.home} is not one of bloomguard's")

    @property
    def tables(self) -> list[str]:
        return [f"{self._tables_in}.{role}_{self._tag}" for role in ("log", "saved")]

    def saved_bytes(self, connection: Connection) -> bytes | None:
        row = self._call(connection, "read_saved").first()
        return row.filter if row else None

    def load(self, connection: Connection) -> SyncedFilter | None:
        with self._view(connection) as view:
            row = self._call(connection, "read_saved").first()
            bloom = parse_saved(row.filter) if row and row.own == view.position.table else None
            if bloom is None:
                return None
            saved_at = view.position._replace(
                partitions=Partitions(row.partitions), snapshot=row.covers
            )
            synced = SyncedFilter(self.spec, bloom, view.kinds, saved_at, row.keys, saved=True)
            try:
                self._advance(connection, synced, saved_at, view)
            except LogBroken:
                return None
            synced.superseded = False  # the notes were of this filter, or of older ones
            return synced

    def build(
        self, connection: Connection, policy: SizingPolicy, report: Report, saving: Saving
    ) -> SyncedFilter:
        with self._view(connection) as view:
            if saves := view.may_save and saving is not Saving.NOT_SAVED:
                self._call(connection, "claim")  # now, so that only one worker scans
            members = self._members(view.position)
            total = 0
            for count, _ in self._read_keys(connection, members, only_count=True):
                total += count
                report(0, None)
            bloom = empty_filter(policy, self.spec, total)
            synced = SyncedFilter(self.spec, bloom, view.kinds, view.position)
            synced.may_be_shadowed = view.may_be_shadowed
            for count, keys in self._read_keys(connection, members):
                bloom.update(keys)
                synced.keys += count
                report(synced.keys, total)
            if saves:
                self._save(connection, synced, view.position, saving)
        return synced

    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        start: Position = synced.position
        with self._view(connection, start) as view:
            self._advance(connection, synced, start, view)

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        with self._view(connection, synced.position) as view:
            for _, keys in self._read_keys(connection, self._members(view.position)):
                yield keys

    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        start: Position = synced.position
        with self._view(connection, start) as view:
            if not view.may_save:
                synced.backlog = 0  # so that it does not ask again at once
                return
            self._call(connection, "claim")
            self._advance(connection, synced, start, view)
            if synced.backlog >= POLL_LIMIT and not synced.superseded:  # or another just has
                self._save(connection, synced, view.position, Saving.KEEP_LOG)

    def poll(self, channel: Channel, synced: SyncedFilter, window: int) -> int:
        log, table, server, partitions, since, sql = synced.position
        if channel.keeps_plans and not window and not server.startswith("standby"):
            statement = sql.bare_poll if since.endswith(":") else sql.bare_poll_after_running
            parameters = (since,) if self.spec.schema else (since, self.spec.table)
            now, state, namesake, entries, *checked = channel.ask(statement, parameters)
            if state != sql.state or checked != sql.checked:
                raise CatchUpNeeded  # which also finds out what has changed
            quiet, has_namesake = 0, namesake == "t"
            entries = () if entries == "[]" else json.loads(entries)
        else:
            answer, *checked = channel.ask(sql.poll, (sql.state, since, str(window)))
            if answer is None or checked != sql.checked:
                raise CatchUpNeeded
            now, quiet, has_namesake, entries = json.loads(answer)
        if now != since:
            check_order(since, now)
            if len(entries) >= POLL_LIMIT:
                raise CatchUpNeeded
            _apply(entries, synced, since)
            synced.may_be_shadowed = bool(has_namesake) and self.spec.schema is None
            synced.position = Position(log, table, server, partitions, now, sql)
        return quiet

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        *_, since, sql = synced.position
        parameters = (sql.state, since, place or "none", sql.table)
        row = inside.ask(connection, sql.inside, parameters, may_fail=not holds_log)
        answer, *checked = json.loads(row)
        if answer is None or checked != sql.checked:
            raise Unreadable
        place, own_keys, entries = json.loads(answer)
        if None in own_keys or len(own_keys) >= POLL_LIMIT:
            raise Unreadable
        keys = [entry[1:] for entry in entries if entry[0] == "="]
        synced.bloom.update(own_keys + keys)
        return place, len(keys) == len(entries) < ROWS_WORTH_A_POLL

    @contextlib.contextmanager
    def _view(self, connection: Connection, start: Position | None = None) -> Iterator[_View]:
        """A transaction with one snapshot, in which the table and its triggers were checked.

        Raises LogBroken if the log does not lead from `start` to there.
        """
        try:
            since = start.snapshot if start else None
            server, snapshot = self._start_reading(connection, start)
            with transaction(connection, "REPEATABLE READ"):
                kinds, row = self._check(connection, start)
                state = self._call(connection, "read_state").one()
                if server is None:
                    raise LogBroken("the server crashed, and this connection may not write")
                if state.server != server or (start and start.server != server):
                    raise LogBroken("the server has restarted")
                if start and start.table != state.own:
                    raise LogBroken("its table or trigger has changed")
                check_order(since or snapshot, snapshot)
                sql = text(f"SELECT {self.home}.has_namesake(CAST(:relation AS oid))")
                shadowed = not self.spec.schema and connection.scalar(
                    sql, {"relation": self.relation}
                )
                partitions = Partitions(state.partitions)
                checks = self._checks(connection, kinds, partitions, row.partitioned)
                expected = f"{state.own} {server}"
                sends = Statements(self.home, self._tag, self.spec, self.relation, expected, checks)
                position = Position(self, state.own, server, partitions, snapshot, sends)
                yield _View(position, kinds, row.may_save, bool(shadowed))
        except DBAPIError as error:
            if sqlstate(error) in CHANGED_MEANWHILE:
                raise LogBroken("its table or trigger has changed") from None
            raise

    def _start_reading(self, connection: Connection, start: Position | None) -> Any:
        try:
            with transaction(connection):
                return self._call(connection, "start_reading", start and start.snapshot).one()
        except DBAPIError:
            with transaction(connection):
                self._check(connection, start)  # which may name the cause
            raise

    def _check(self, connection: Connection, start: Position | None) -> tuple[Kinds, Any]:
        try:
            kinds, row = self.check(connection)
            if not row.may_read:
                catalog.check_readable(connection, self.spec)
        except InstallError:
            if start is None:
                raise
            raise LogBroken("its table or trigger has changed") from None  # loading tells how
        return kinds, row

    def _checks(
        self,
        connection: Connection,
        kinds: Kinds,
        partitions: Partitions,
        is_partitioned: bool,
    ) -> dict[str, str]:
        checks = {}
        if is_partitioned:
            sql = partitions_check(self.home, self._tag, self.relation, partitions)
            checks[sql] = partitions.digest
        if labels := labels_check(kinds):
            checks[labels] = connection.execute(text(f"SELECT {labels}")).scalar_one()
        return checks

    def _advance(
        self, connection: Connection, synced: SyncedFilter, start: Position, view: _View
    ) -> None:
        sql = text(f"SELECT * FROM {self.home}.read_log(:tag, :since)")
        for entries in stream(connection, sql.bindparams(tag=self._tag, since=start.snapshot)):
            _apply(entries, synced, start.snapshot)
        changed = view.position.partitions.with_rows_since(start.partitions)
        for _, keys in self._read_keys(connection, changed):
            # Most were there already, unless the partition is new.
            known = synced.bloom.contains_many(keys)
            synced.add_logged([key for key, has in zip(keys, known, strict=True) if not has])
        synced.may_be_shadowed, synced.position = view.may_be_shadowed, view.position

    def _members(self, position: Position) -> list[int]:
        """The tables that hold the rows."""
        is_plain = position.table.split(":")[1] == "r"
        return [self.relation] if is_plain else position.partitions.with_rows_since(_NO_PARTITIONS)

    def _read_keys(
        self, connection: Connection, members: list[int], *, only_count: bool = False
    ) -> Iterator[tuple[int, Keys]]:
        for member in members:
            first, pages, is_last = 0, _FIRST_PAGES, False
            while not is_last:
                count, data, is_last = self._call(
                    connection, "read_keys", member, first, pages, only_count
                ).one()
                yield count, bytes(data).split(b"\0")[:-1] if data else []
                first += pages
                enough = not only_count and count > CHUNK / 2
                pages = max(1, pages * CHUNK // count) if enough else min(2 * pages, _MOST_PAGES)

    def _save(
        self, connection: Connection, synced: SyncedFilter, position: Position, saving: Saving
    ) -> None:
        if saving is Saving.KEEP_LOG:  # only what the previous filter covers, which is long read
            self._call(connection, "prune")
        bloom, place = synced.bloom, (position.table, position.partitions.text, position.snapshot)
        data = bloom.to_bytes()
        size = _PIECE if self._saves_in_pieces else len(data)
        self._call(connection, "save", *place, synced.keys, data[:size], bloom.seed)
        for piece, start in enumerate(range(size, len(data), size), 1):
            self._call(connection, "save_more", piece, data[start : start + size])
        if saving is Saving.EMPTY_LOG:
            self._call(connection, "prune")
        synced.saved, synced.backlog = True, 0

    def _call(self, connection: Connection, function: str, *arguments: Any) -> Any:
        values = {f"value_{n}": value for n, value in enumerate([self._tag, *arguments])}
        marks = ", ".join(f":{name}" for name in values)
        return connection.execute(text(f"SELECT * FROM {self.home}.{function}({marks})"), values)


def _apply(entries: Sequence[str], synced: SyncedFilter, since: str) -> None:
    """Entries are as `entries()` gives them: a note, or = and a key."""
    keys = [entry[1:] for entry in entries if entry[0] == "="]
    if len(keys) < len(entries):
        for note in (entry.split() for entry in entries if entry[0] != "="):
            match note:
                case ["saved", seed]:
                    synced.superseded, synced.backlog = int(seed) != synced.bloom.seed, 0
                case ["dropped", newest, under]:
                    check_nothing_unread(since, int(newest), under)
                case _:
                    raise LogBroken("a key could not be logged")
    synced.add_logged(keys)
