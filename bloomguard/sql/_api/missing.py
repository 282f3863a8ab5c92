"""`guard.missing`: which of many values are not stored."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    bindparam,
    exists,
    literal_column,
    or_,
    select,
)

from bloomguard.filter._keys import check_many
from bloomguard.filter._numpy import plain_values
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._decide import Decider
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._keys.encoding import SEPARATOR, key_encoder
from bloomguard.sql._keys.spec import KeySpec, column_in
from bloomguard.sql._outcome import Reason, Send, Skip, count
from bloomguard.sql._proof.visibility import MISFITS

_IN_LIST = 5_000
_CONDITIONS = 200  # SQLite limits the depth of an expression


class MissingSearch:
    """`screen` needs the filter, and `confirm` the database."""

    def __init__(
        self,
        decider: Decider,
        columns: tuple[ColumnElement[Any], ...],
        values: Iterable[Any],
    ) -> None:
        check_many(values)
        manager, self._auditor = decider.manager, decider.auditor
        spec = KeySpec.of(columns)
        if spec not in manager.guarded_keys:
            guarded = ", ".join(spec.name for spec in manager.guarded_keys)
            raise ValueError(f"{spec.name} is not one of this guard's keys: {guarded}")
        self._manager = manager
        self._guarded = manager.guarded_keys[spec]
        self._columns = columns
        self._given = values
        self._values: list[Any] = []
        self._synced: SyncedFilter | None = None
        self._maybe: dict[int, str] = {}  # keys, by the position of their value
        self._audited: dict[int, str] = {}
        self._unjudged: list[int] = []
        self._why_unjudged = Reason.VALUE

    def try_poll(self) -> None:
        """Spares `screen` its poll, where only this caller can use the connection for polls."""
        self._manager.check_open()
        self._synced = self._manager.polled(self._guarded) if self._may_screen() else None

    def _may_screen(self) -> bool:
        return self._manager.enabled and not self._manager.prover.may_miss_own_commit()

    def screen(self) -> None:
        self._values = values = plain_values(self._given)
        width = len(self._columns)
        if width > 1 and not all(isinstance(v, Sequence) and len(v) == width for v in values):
            raise TypeError(f"each value for {self._guarded.spec.name} must be a tuple of {width}")
        manager, guarded = self._manager, self._guarded
        manager.check_open()
        if self._synced is None and self._may_screen():
            self._synced = manager.proven(guarded, patience=manager.prover.patience)
        if (synced := self._synced) is None:
            self._send_all(Reason.NOT_READY if manager.enabled else Reason.DISABLED)
            return
        encoders = [
            key_encoder(column_in(column).type, kind, manager.database.binding)
            for column, kind in zip(self._columns, synced.kinds, strict=True)
        ]

        def encode_parts(value: Sequence[Any]) -> str | None:
            parts = [encode(part) for encode, part in zip(encoders, value, strict=True)]
            # Equal keys must mean equal values here, so a part may not hold the separator.
            exact = all(part is not None and SEPARATOR not in part for part in parts)
            return SEPARATOR.join(parts) if exact else None  # type: ignore[arg-type]

        for position, key in enumerate(map(encode_parts if width > 1 else encoders[0], values)):
            if key is None:
                self._unjudged.append(position)
            elif key in synced.bloom:
                self._maybe[position] = key
            elif self._auditor and self._auditor.picks():
                self._audited[position] = key

    def _send_all(self, reason: Reason) -> None:
        self._synced, self._maybe, self._audited = None, {}, {}
        self._unjudged, self._why_unjudged = list(range(len(self._values))), reason

    def confirm(self) -> list[Any]:
        try:
            stored = self._stored()
        finally:
            self._count()
        if false_positives := len(self._maybe.keys() - stored):
            self._guarded.counts.false_positives += false_positives
            self._manager.scheduler.request(self._guarded)  # they may show it spoiled
        for position, key in self._audited.items():
            self._report(key, position in stored)
        return [value for position, value in enumerate(self._values) if position not in stored]

    def _stored(self) -> set[int]:
        connections, shadowed = self._manager.connections, self._may_be_shadowed()
        in_doubt = self._synced if shadowed or connections.may_lead_elsewhere else None
        if not (self._maybe or self._unjudged or self._audited or in_doubt):
            return set()
        with connections.open_for_query(shadowed=shadowed) as asked:
            if in_doubt and (reason := self._misfit(asked, in_doubt)):
                self._send_all(reason)
            stored = set(self._stored_maybes(asked))
            return stored.union(self._stored_among([*self._unjudged, *self._audited], asked))

    def _may_be_shadowed(self) -> bool:
        if self._synced:
            return self._synced.may_be_shadowed
        database = self._manager.database
        if database.connections.may_be_redirected:  # by listeners, which may wait for the caller
            with DatabaseAttempt(database.engine.dialect), database.connections.open() as own:
                return database.inspect(own, self._guarded.spec).may_be_shadowed
        return True

    def _misfit(self, connection: Connection, synced: SyncedFilter) -> Reason | None:
        """A listener may choose the table for each caller, or only for one transaction."""
        reason = self._manager.database.vet(connection, synced, old=False)
        if connection.get_execution_options().get("schema_translate_map"):  # now that it has begun
            return Reason.OTHER_TABLE
        return reason if reason in MISFITS else None

    def _count(self) -> None:
        counts = self._guarded.counts
        count(counts, Send(), len(self._maybe))
        count(counts, Send(self._why_unjudged), len(self._unjudged))
        count(counts, Send(Reason.AUDIT), len(self._audited))
        sent = len(self._maybe) + len(self._unjudged) + len(self._audited)
        count(counts, Skip(), len(self._values) - sent)

    def _report(self, key: str, has_row: bool) -> None:
        if self._auditor and (synced := self._synced):

            def is_still_absent() -> bool:
                return self._manager.polled(self._guarded) is synced and key not in synced.bloom

            self._auditor.judge(self._guarded, synced, (key,), has_row, is_still_absent)

    def _stored_maybes(self, connection: Connection) -> Iterator[int]:
        if self._synced is None:
            return
        if not all(kind.is_plain for kind in self._synced.kinds):  # unequal values may share a key
            yield from self._stored_among(self._maybe, connection)
            return
        columns = self._columns
        keys: Select[Any] = select(literal_column(self._manager.database.key_sql(self._synced)))
        keys = keys.select_from(column_in(columns[0]).table).distinct()
        for chunk in _chunks(self._maybe, _IN_LIST if len(columns) == 1 else _CONDITIONS):
            values = [self._values[position] for position in chunk]
            wanted: ColumnElement[bool]
            if len(columns) == 1:
                wanted = columns[0].in_(bindparam("keys", values, type_=columns[0].type))
            else:
                wanted = or_(*map(self._matches, values))
            found = connection.scalars(keys.where(wanted))
            texts = {key if isinstance(key, str) else key.decode() for key in found}
            yield from (position for position in chunk if self._maybe[position] in texts)

    def _stored_among(self, positions: Iterable[int], connection: Connection) -> Iterator[int]:
        """Only the database knows what these equal, so it is asked about each."""
        for chunk in _chunks(positions, _CONDITIONS):
            tests = (exists().where(self._matches(self._values[position])) for position in chunk)
            found = connection.execute(select(*tests)).one()
            yield from itertools.compress(chunk, found)

    def _matches(self, value: Any) -> Any:
        parts = value if len(self._columns) > 1 else [value]
        return and_(*(column == part for column, part in zip(self._columns, parts, strict=True)))


def _chunks(positions: Iterable[int], size: int) -> Iterator[list[int]]:
    remaining = iter(positions)
    while chunk := list(itertools.islice(remaining, size)):
        yield chunk
