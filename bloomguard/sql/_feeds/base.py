"""What a guard needs from a database, and what it keeps in memory for each filter."""

import abc
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError, InstallError
from bloomguard.filter._base import random_seed
from bloomguard.filter._bloom import BloomFilter
from bloomguard.filter._memory import zeroed_bits
from bloomguard.sql._connections import Connections
from bloomguard.sql._target import Target

SCHEMA_VERSION = 1
CHUNK = 10_000  # rows in memory during a scan
POLL_LIMIT = 5_000  # log rows that a lookup will wait for

Keys = Sequence[str | bytes]
Report = Callable[[int, int | None], None]  # keys done, of how many


class Lost(Exception):
    """The log no longer continues from the replica's cursor: it can never be proved again."""


class Behind(Exception):
    """The log has grown by more than a lookup should wait for."""


class Busy(Exception):
    """Someone holds a lock that is needed. Nothing is wrong."""


class Reconnect(Exception):
    """This line can no longer be trusted, but a new one can."""


class NotInstalled(InstallError):
    def __init__(self, target: Target) -> None:
        super().__init__(
            f"{target.name} is not installed in this database: call guard.install() once, "
            "or run op.create_guard() in a migration"
        )


@dataclass(eq=False, slots=True)
class Replica:
    """A filter that holds every key committed up to `cursor`, and not deleted before its scan."""

    target: Target
    bloom: BloomFilter
    kinds: tuple[str, ...]  # of the columns, by the catalog
    cursor: Any  # the feed's own; moved only after the keys before it were added
    keys: int = 0
    backlog: int = 0
    stored: bool = False  # whether the database has this filter as its snapshot
    may_be_shadowed: bool = False  # the table's name could mean another table to the application
    behind: bool = False
    adopted_at: float = field(default_factory=time.monotonic)
    trust: tuple[float, int | None] = (0.0, None)  # until when, and the engine's commit mark

    def add_logged(self, keys: Keys) -> None:
        if keys:
            self.bloom.update(keys)
            self.keys += len(keys)
            self.backlog += len(keys)


class Line(abc.ABC):
    """A connection that is kept open for polls. One thread uses it at a time."""

    @abc.abstractmethod
    def poll(self, replica: Replica, window: float) -> float:
        """Add every key committed before this call, or raise Lost, Behind, Busy or Reconnect.

        Returns for how many seconds, from before the call, no other key can be committed.
        It tries to make that `window`.
        """


class Feed(abc.ABC):
    """Every call leaves its connection outside a transaction."""

    polls_block: bool  # on a network, so that polls need a thread to time them out
    writes_in_background: bool  # whether an automatic rebuild may store its snapshot

    def __init__(self, engine: Engine, connections: Connections) -> None:
        self.engine = engine
        self.connections = connections

    @abc.abstractmethod
    def install(
        self, connection: Connection, targets: list[Target], window: float, publish: bool
    ) -> None:
        """Create or mend the triggers. If one target is refused, change nothing."""

    @abc.abstractmethod
    def uninstall(self, connection: Connection, targets: list[Target]) -> None:
        """Drop the triggers, and with the last of them all else."""

    @abc.abstractmethod
    def installed(self, connection: Connection) -> list[Target]: ...

    @abc.abstractmethod
    def load(self, connection: Connection, target: Target) -> Replica | None:
        """The stored snapshot plus the log, or None if they are not whole."""

    @abc.abstractmethod
    def build(
        self,
        connection: Connection,
        target: Target,
        policy: SizingPolicy,
        report: Report,
        *,
        store: bool,
    ) -> Replica:
        """Scan the table. With `store`, make the filter the snapshot and empty the log."""

    @abc.abstractmethod
    def catch_up(self, connection: Connection, replica: Replica) -> None:
        """A poll without a limit."""

    @abc.abstractmethod
    def scan(self, connection: Connection, replica: Replica) -> Iterator[Keys]:
        """The stored keys, in chunks. One that is stored throughout is never left out."""

    @abc.abstractmethod
    def checkpoint(self, connection: Connection, replica: Replica) -> None:
        """Store the snapshot with the log's keys in it, without a scan."""

    @abc.abstractmethod
    def vacuum(self, connection: Connection, targets: list[Target]) -> None: ...

    @abc.abstractmethod
    def line(self, connection: Connection) -> Line: ...

    @abc.abstractmethod
    def key_sql(self, replica: Replica) -> str:
        """An expression for a row's key."""

    @abc.abstractmethod
    def vet(self, connection: Connection, replica: Replica, *, old: bool) -> str | None:
        """Ask the application's connection for a reason why the replica does not fit it.

        `old` says that its transaction began before the replica was adopted.
        """

    @abc.abstractmethod
    def isolation_doubt(self, options: Any) -> str | None:
        """A reason to doubt every lookup under these execution options."""


def empty_filter(policy: SizingPolicy, target: Target, keys: int) -> BloomFilter:
    shape = policy.shape(target.name, keys)
    return BloomFilter._over(shape, random_seed(), zeroed_bits(shape.nbytes))


def read_snapshot(data: Any) -> BloomFilter | None:
    try:
        return BloomFilter.from_bytes(data) if data else None
    except FilterFileError:
        return None


def check_version(target: Target, version: int) -> None:
    if version != SCHEMA_VERSION:
        raise InstallError(f"{target.name} has schema version {version}: upgrade bloomguard")
