"""`guard.missing`: which of many values are not stored."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import (
    Column,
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
from bloomguard.sql._feeds.base import Replica
from bloomguard.sql._keeper import Keeper
from bloomguard.sql._statements.values import SEPARATOR, key_encoder
from bloomguard.sql._target import Target

_IN_LIST = 5_000
_CONDITIONS = 200  # SQLite limits the depth of an expression


class MissingSearch:
    """`screen` needs the filter, and `confirm` the database."""

    def __init__(
        self,
        keeper: Keeper,
        columns: tuple[Column[Any], ...],
        values: Iterable[Any],
    ) -> None:
        check_many(values)
        target = Target.of(columns)
        if target not in keeper.slots:
            guarded = ", ".join(target.name for target in keeper.slots)
            raise ValueError(f"{target.name} is not one of this guard's keys: {guarded}")
        self._keeper = keeper
        self._slot = keeper.slots[target]
        self._columns = columns
        self._given = values
        self._values: list[Any] = []
        self._replica: Replica | None = None
        self._maybe: dict[int, str] = {}  # keys, by the position of their value
        self._unjudged: list[int] = []

    def screen(self) -> None:
        self._values = values = list(self._given)
        width = len(self._columns)
        if width > 1 and not all(isinstance(v, Sequence) and len(v) == width for v in values):
            raise TypeError(f"each value for {self._slot.target.name} must be a tuple of {width}")
        keeper, slot = self._keeper, self._slot
        keeper.check_open()
        self._replica = replica = keeper.proven(slot, patience=2.0) if keeper.enabled else None
        if replica is None:
            self._unjudged = list(range(len(values)))
            slot.counts.bypassed["not_ready" if keeper.enabled else "disabled"] += len(values)
            return
        encoders = [
            key_encoder(column.type, kind, keeper.engine.dialect)
            for column, kind in zip(self._columns, replica.kinds, strict=True)
        ]

        def encode_parts(value: Sequence[Any]) -> str | None:
            parts = [encode(part) for encode, part in zip(encoders, value, strict=True)]
            # Equal keys must mean equal values here, so a part may not hold the separator.
            exact = all(part is not None and SEPARATOR not in part for part in parts)
            return SEPARATOR.join(parts) if exact else None  # type: ignore[arg-type]

        for position, key in enumerate(map(encode_parts if width > 1 else encoders[0], values)):
            if key is not None and key not in replica.bloom:
                continue
            if key is None or "any" in replica.kinds:  # where 1 and "1" share a key
                self._unjudged.append(position)
            else:
                self._maybe[position] = key
        slot.counts.passed += len(self._maybe)
        slot.counts.skipped += len(values) - len(self._maybe) - len(self._unjudged)
        if self._unjudged:
            slot.counts.bypassed["value"] += len(self._unjudged)

    def confirm(self) -> list[Any]:
        stored: set[int] = set()
        if self._maybe or self._unjudged:
            with self._connect() as connection:
                stored.update(self._stored_maybes(connection))
                self._slot.counts.false_positives += len(self._maybe) - len(stored)
                stored.update(self._stored_unjudged(connection))
        return [value for position, value in enumerate(self._values) if position not in stored]

    def _connect(self) -> contextlib.AbstractContextManager[Connection]:
        """The application's pool, unless that could mean waiting for the caller's own session."""
        keeper, engine = self._keeper, self._keeper.engine
        shadowed = self._replica is None or self._replica.may_be_shadowed
        unusual = shadowed or keeper.watch.connections_differ or keeper.connections.borrowed
        has_effects = engine.dispatch.begin or engine.dispatch.engine_connect
        has_idle = getattr(engine.pool, "checkedin", int)() > 0
        # An async engine's pool belongs to the application's event loop, and we are not on it.
        if not engine.dialect.is_async and has_idle and not unusual and not has_effects:
            return engine.connect()
        return keeper.connections.open()

    def _stored_maybes(self, connection: Connection) -> Iterator[int]:
        if self._replica is None:
            return
        columns = self._columns
        keys: Select[Any] = select(literal_column(self._keeper.feed.key_sql(self._replica)))
        keys = keys.select_from(columns[0].table).distinct()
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

    def _stored_unjudged(self, connection: Connection) -> Iterator[int]:
        """Only the database knows what these equal, so it is asked about each."""
        for chunk in _chunks(self._unjudged, _CONDITIONS):
            tests = (exists().where(self._matches(self._values[position])) for position in chunk)
            yield from itertools.compress(chunk, connection.execute(select(*tests)).one())

    def _matches(self, value: Any) -> Any:
        parts = value if len(self._columns) > 1 else [value]
        return and_(*(column == part for column, part in zip(self._columns, parts, strict=True)))


def _chunks(positions: Iterable[int], size: int) -> Iterator[list[int]]:
    remaining = iter(positions)
    while chunk := list(itertools.islice(remaining, size)):
        yield chunk
