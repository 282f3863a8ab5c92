"""What each schema version offers for reading one key's log."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import Report, Saving
from bloomguard.sql._backends.postgresql import catalog
from bloomguard.sql._backends.postgresql.transactions import REFUSED, message, sqlstate
from bloomguard.sql._backends.signals import INSTALL_AGAIN, NotInstalled, Unreadable
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._keys.kinds import Kind, Kinds
from bloomguard.sql._keys.spec import KeySpec, quote


class Channel(Protocol):
    """The connection for polls."""

    keeps_plans: bool  # the server then plans a statement once, and so folds its checks once

    def ask(self, sql: str, parameters: tuple[str, ...]) -> Sequence[Any]:
        """Run a statement that has $1 and so on, and gives one row of text."""


def key_sql(synced: SyncedFilter) -> str:
    """A row's key as the triggers log it, whatever casts, overloads and settings there are."""
    columns = list(map(quote, synced.spec.column_names))

    def part_sql(column: str, kind: Kind) -> str:
        match kind.name:
            case "bytes":
                return f"pg_catalog.concat(chr(92), 'x', encode({column}, 'hex'))"
            case "padded":
                return f"pg_catalog.rtrim(pg_catalog.concat({column}))"
            case "citext":
                return f'pg_catalog.lower(pg_catalog.concat({column}) COLLATE "default")'
            case _ if kind.folds:
                return f"pg_catalog.lower({column})"
        return column

    parts = map(part_sql, columns, synced.kinds)
    joined = f'pg_catalog.concat_ws(chr(31), {", ".join(parts)}) COLLATE "C"'
    return f"CASE WHEN pg_catalog.num_nulls({', '.join(columns)}) = 0 THEN {joined} END"


class Log(abc.ABC):
    """Its filters' positions have a `log` attribute, which is this object. See base.Log."""

    def __init__(self, spec: KeySpec, entry: catalog.Entry) -> None:
        self.spec = spec
        self.home = entry.home
        self.relation: int = entry.row.relation

    @property
    @abc.abstractmethod
    def tables(self) -> list[str]:
        """Those of ours that hold the key's log and its saved filter."""

    @abc.abstractmethod
    def saved_bytes(self, connection: Connection) -> bytes | None: ...

    @abc.abstractmethod
    def load(self, connection: Connection) -> SyncedFilter | None: ...

    @abc.abstractmethod
    def build(
        self, connection: Connection, policy: SizingPolicy, report: Report, saving: Saving
    ) -> SyncedFilter: ...

    @abc.abstractmethod
    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None: ...

    @abc.abstractmethod
    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]: ...

    @abc.abstractmethod
    def save(self, connection: Connection, synced: SyncedFilter) -> None: ...

    @abc.abstractmethod
    def poll(self, channel: Channel, synced: SyncedFilter, window: int) -> int:
        """See Reader.poll. Times are in microseconds."""

    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        """See base.Log."""
        raise Unreadable

    def check(self, connection: Connection) -> tuple[Kinds, Any]:
        """Raises InstallError unless the triggers see every write, in this transaction's view.

        Returns the columns' kinds, and the key's row of list().
        """
        entry = catalog.find(connection, self.spec)
        if entry is None or entry.row.relation != self.relation:
            raise NotInstalled(self.spec)
        sql = f"SELECT {self.home}.judge(CAST(:relation AS oid), CAST(:columns AS text[]))"
        key = {"relation": self.relation, "columns": list(self.spec.columns)}
        try:
            kinds = tuple(map(Kind.parse, connection.execute(text(sql), key).scalar_one()))
        except DBAPIError as error:
            if sqlstate(error) != REFUSED:
                raise
            raise self.spec.refused(message(error)) from None
        if entry.problem:
            raise self.spec.refused(f"{entry.problem}. {INSTALL_AGAIN}")
        return kinds, entry.row
