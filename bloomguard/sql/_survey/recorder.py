"""Counts what becomes of each lookup. It runs inside the application's queries, so it is brief.

A guard's EngineWatch would cost more than a survey may, so this follows transactions by itself.
"""

import threading
from collections.abc import Callable
from typing import Any

from sqlalchemy import Column, Connection
from sqlalchemy.orm import Session, SessionTransaction

from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.kinds import is_plain
from bloomguard.sql._engine.sql_text import Effect, effect_of
from bloomguard.sql._engine.watch import OwnEngine
from bloomguard.sql._proof.session import option_doubt
from bloomguard.sql._sqlalchemy.observing import Shape, has_lists, is_built_select, shape_sent
from bloomguard.sql._sqlalchemy.sessions import was_opened_by
from bloomguard.sql._survey.commits import CommitCounts, table_name
from bloomguard.sql._survey.statements import Parts, keys_used
from bloomguard.sql._survey.tally import OTHER_CONDITIONS, UNKNOWN_CONNECTION, Tally

MOST_KEYS = 500
MOST_SHAPES = 2_000
# Checking a miss's options and values costs as much as all the rest, and they rarely vary.
_ALWAYS_CHECKED, _THEN_ONE_IN = 200, 13
_READING = (Effect.READS, Effect.READS_NO_TABLE)


class _Transaction:
    """Of an attached session, or of any connection once the engine is attached."""

    doubt: str | None = None
    has_written = False  # since its last miss
    reads = 0  # counted only while a first read has effects
    missed: tuple[Tally, ...] = ()

    def note_write(self, effect: Effect) -> None:
        self.has_written, self.reads = True, 2
        if effect is Effect.SETS_UP:
            self.doubt = "own_writes"


_UNKNOWN = _Transaction()
_UNKNOWN.doubt = UNKNOWN_CONNECTION


def note_session(session: Session, transaction: SessionTransaction, connection: Any) -> None:
    """A listener for `after_begin`."""
    if was_opened_by(transaction, connection):
        connection._bloomguard_surveyed = _Transaction()


class _Select(Shape):
    __slots__ = ("checks_values", "effect", "sound_in_a_row", "uses")

    observer: "Recorder"
    uses: list[tuple[Tally, Any]]  # each with its KeyUse
    sound_in_a_row: int
    checks_values: bool
    effect: Effect

    def after_first_fetch(self, context: Any, row: Any) -> None:
        connection = context.root_connection
        transaction = getattr(connection, "_bloomguard_surveyed", None)
        transaction = transaction or self.observer.adopt(connection) or _UNKNOWN
        for tally, use in self.uses:
            if row is not None and (not use.is_summary or row[0]):
                tally.found += 1
                continue
            doubt = use.doubt or transaction.doubt or (transaction.reads == 1 and "first_read")
            if not doubt:
                self.sound_in_a_row = sound = self.sound_in_a_row + 1
                if sound < _ALWAYS_CHECKED or sound % _THEN_ONE_IN == 0:
                    doubt = self._check(context, tally, use)
            if doubt or not use.lookup.alone:
                tally.doubts[doubt or OTHER_CONDITIONS] += 1
            else:
                tally.skippable += 1
                if transaction.has_written:
                    tally.beside_writes += 1
                    transaction.has_written = False
                elif tally not in transaction.missed:
                    transaction.missed += (tally,)

    def _check(self, context: Any, tally: Tally, use: Any) -> str | None:
        """Whether its options or values would keep a guard from skipping it."""
        options, isolation_doubt = context.execution_options, self.observer.isolation_doubt
        try:
            doubt = option_doubt(options) or isolation_doubt(context.dialect, options)
            if not doubt and self.checks_values:
                keys = use.lookup.keys(context.compiled_parameters[0], tally.kinds)
                doubt = None if keys else "value"
        except Exception:
            doubt = "value"
        if doubt:
            self.sound_in_a_row = 0
        return doubt


class Recorder:
    """An Observer."""

    def __init__(
        self,
        binding: Binding,
        isolation_doubt: Callable[[Any, Any], str | None],
        first_read_has_effects: Callable[[], bool],
    ) -> None:
        self.tallies: dict[KeySpec, Tally] = {}
        self.commits = CommitCounts()
        self.other_selects = Tally(KeySpec(None, "", ()), (), ())
        self.isolation_doubt = isolation_doubt
        self.has_engine_attached = False
        self.binding = binding
        self._first_read_has_effects = first_read_has_effects
        self._counts_reads = False
        self._shapes: dict[Any, _Select] = {}  # for statements that SQLAlchemy does not cache
        self._learning = threading.Lock()

    def before_statement(self, context: Any, sql: Any, known: _Select | None) -> Shape | None:
        connection = context.root_connection
        if type(connection.engine) is OwnEngine:
            return None
        transaction = getattr(connection, "_bloomguard_surveyed", None)
        transaction = transaction or self.adopt(connection) or _Transaction()
        if not (known or is_built_select(context)):
            self._note_other(connection, transaction, sql)
            return None
        shape = known or self._shapes.get(shape_sent(context)) or self._learn(context)
        transaction.reads += self._counts_reads
        if shape.effect not in _READING:
            transaction.note_write(shape.effect)
        return shape

    def adopt(self, connection: Any) -> _Transaction | None:
        """For a connection that no attached session has opened."""
        if not self.has_engine_attached:
            return None
        connection._bloomguard_surveyed = transaction = _Transaction()
        return transaction

    def after_commit(self, pool_info: dict[Any, Any]) -> None:
        self.commits.note_commit(pool_info)

    def _note_other(self, connection: Connection, transaction: _Transaction, sql: Any) -> None:
        effect = effect_of(sql)
        if effect in _READING:
            self.other_selects.lookups += 1
            transaction.reads += self._counts_reads and effect is Effect.READS
        elif effect is not Effect.BEGINS:
            transaction.note_write(effect)
            table = self.commits.note_statement(connection, sql)
            for tally in transaction.missed:
                tally.beside_writes += table_name(tally.spec) == table
            transaction.missed = tuple(t for t in transaction.missed if table_name(t.spec) != table)

    def _learn(self, context: Any) -> _Select:
        try:
            uses = keys_used(context.invoked_statement, self.binding)
        except Exception:  # once for the shape, and not on each of its statements
            uses = []
        self._counts_reads = self._first_read_has_effects()
        shape = _Select()
        shape.observer, shape.sound_in_a_row = self, 0
        shape.effect = effect_of(context.statement)
        shape.is_routine = shape.effect in _READING and not self._counts_reads
        with self._learning:
            shape.uses = [(tally, use) for use in uses if (tally := self._tally(use.parts))]
            tallies = [tally for tally, _ in shape.uses]
            shape.timed = tallies or [self.other_selects]
            shape.checks_values = not has_lists(context) and all(all(t.kinds) for t in tallies)
            if len(self._shapes) >= MOST_SHAPES:
                del self._shapes[next(iter(self._shapes))]
            self._shapes[shape_sent(context)] = shape
        return shape

    def _tally(self, parts: Parts) -> Tally | None:
        spec = KeySpec.of(parts)
        if spec not in self.tallies and len(self.tallies) < MOST_KEYS:
            self.tallies[spec] = Tally(spec, parts, tuple(map(self._kind, parts)))
        return self.tallies.get(spec)

    def _kind(self, part: Any) -> str:
        kind = self.binding.kind_sent(part.type) if isinstance(part, Column) else ""
        return kind if is_plain(kind) else ""
