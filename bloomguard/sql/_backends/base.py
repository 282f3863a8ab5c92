"""The roles that a database's folder fills.

Every database has a Database. A filter comes from a Source, which is a Log where an Installer has
put triggers, and otherwise scanning.py. No call leaves a connection of ours in a transaction.
"""

import abc
import contextlib
import enum
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from sqlalchemy import URL, Connection, Dialect, Engine, Executable

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.polling import Reader
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._keys.binding import Binding
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._outcome import Reason

USUAL_QUIET_WINDOW = 0.02
CHUNK = 10_000  # rows in memory during a scan
POLL_LIMIT = 5_000  # log rows that a lookup will wait for
ROWS_WORTH_A_POLL = 50  # which would otherwise be read inside each transaction anew

Report = Callable[[int, int | None], None]  # keys done, of how many


class Saving(enum.Enum):
    """What becomes of a filter that has been built."""

    NOT_SAVED = enum.auto()
    KEEP_LOG = enum.auto()  # for a while, so that no other worker loses its place
    EMPTY_LOG = enum.auto()


@dataclass(frozen=True)
class InstallOptions:
    quiet_window: float | None = None  # None keeps what a key has; a new key gets the default
    allow_publication: bool = False


class Installed(NamedTuple):
    """A key's guard, as the database has it."""

    options: InstallOptions
    is_sound: bool  # or else installing it again would mend it


class TableFacts(NamedTuple):
    kinds: Kinds
    identity: object  # see SyncedFilter
    may_be_shadowed: bool = False


class Migration(Protocol):
    """Where the statements of an Alembic operation, or of `create_all`, go."""

    @property
    def connection(self) -> Connection | None:
        """None while a script is being written, so that the database cannot be asked."""

    def execute(self, statement: str | Executable) -> None:
        """A string is run verbatim."""


class Database(abc.ABC):
    """How one engine's tables are reached and read."""

    drivers: ClassVar[tuple[str, ...]]
    binding_class: ClassVar[type[Binding]] = Binding

    def __init__(self, engine: Engine, connections: Connections | None = None) -> None:
        self.engine = engine
        self.watch = EngineWatch.of(engine)
        self.binding = self.binding_class(engine.dialect)
        self.connections = connections or Connections(engine)

    @classmethod
    def check_driver(cls, driver: str) -> None:
        if driver not in cls.drivers:
            choices = " or ".join(cls.drivers)
            raise InstallError(f"the {driver} driver is not supported: use {choices}")

    @classmethod
    def usable_url(cls, url: URL) -> URL:
        """For the command line: with a driver that is installed, and naming nothing new."""
        return url

    @staticmethod
    def refusals_by_reading(
        connection: Connection, specs: list[KeySpec]
    ) -> dict[KeySpec, str | None]:
        """Each key's refusal, or None. Empty for a database that cannot tell by reading alone."""
        return {}

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        """Of a large table, without a costly scan. None if that cannot be done."""
        return None

    @staticmethod
    def isolation_doubt(dialect: Dialect, options: Mapping[str, object]) -> Reason | None:
        """A reason to doubt every lookup under these execution options."""
        return None

    @abc.abstractmethod
    def inspect(self, connection: Connection, spec: KeySpec) -> TableFacts:
        """By the catalog alone. Raises InstallError if the key cannot be guarded."""

    @abc.abstractmethod
    def quiet_names(self, connection: Connection, spec: KeySpec) -> frozenset[str]:
        """The tables whose writes lead to no new key, by each of their names. See reach.py."""

    @abc.abstractmethod
    def reading(self, connection: Connection) -> contextlib.AbstractContextManager[object]:
        """Around a query of ours, which then gives way to others."""

    @abc.abstractmethod
    def count_rows(self, connection: Connection, spec: KeySpec) -> int: ...

    @abc.abstractmethod
    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        """The stored keys, in chunks. One that is stored throughout is never left out."""

    @abc.abstractmethod
    def key_sql(self, synced: SyncedFilter) -> str:
        """An expression for a row's key."""

    @abc.abstractmethod
    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> Reason | None:
        """Ask the application's connection for a reason why the filter does not fit it.

        `old` says that its transaction began before the filter was adopted.
        """


class Source(abc.ABC):
    """Where whole filters come from."""

    def __init__(self, database: Database) -> None:
        self.database = database

    @abc.abstractmethod
    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        """The filter, if it can be had without a scan. Raises InstallError if it never could."""

    @abc.abstractmethod
    def build(
        self,
        connection: Connection,
        spec: KeySpec,
        policy: SizingPolicy,
        report: Report,
        *,
        saving: Saving,
    ) -> SyncedFilter:
        """Scan the table. A role that may not save the filter only builds it."""

    @abc.abstractmethod
    def catch_up(self, connection: Connection, synced: SyncedFilter) -> None:
        """Add every key committed before this call, however long that takes."""

    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        return self.database.scan(connection, synced)


class Log(Source):
    """The keys that triggers have logged, and the filter that was saved beside them."""

    has_quiet_windows: ClassVar[bool]
    saves_in_background: ClassVar[bool]  # whether an automatic rebuild may save its filter

    @staticmethod
    @abc.abstractmethod
    def open_reader(connection: Connection, connections: Connections) -> Reader:
        """For the poller."""

    @abc.abstractmethod
    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: object, *, holds_log: bool
    ) -> tuple[object, bool]:
        """Add the keys that the application's transaction has written, or raise Unreadable.

        It never fails that transaction, and never moves the filter's position. `place` is from
        the last such call, if any. `holds_log` says that the locks which that took are still held.
        Returns the new place, and whether the filter now has all that others have committed too.
        """

    @abc.abstractmethod
    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        """The filter that was saved last, even if it is no longer current."""

    @abc.abstractmethod
    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        """Save a filter that has just caught up, without a scan."""

    @abc.abstractmethod
    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        """Reclaim space, and call `rebuild` before or after that, as suits the database."""


class Installer(Protocol):
    """Puts triggers and our tables in a database, and takes them out."""

    def install(self, connection: Connection, keys: Mapping[KeySpec, InstallOptions]) -> None:
        """Create or mend the triggers. If one key is refused, change nothing."""

    def needs_sql(self, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
        """Whether `install` would change anything. It raises as that would, and changes nothing."""

    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        """Drop the triggers, and with the last of them all else."""

    def installed(self, connection: Connection) -> dict[KeySpec, Installed]:
        """In order of name. The connection may be in a transaction."""

    def resolve(self, connection: Connection, spec: KeySpec) -> KeySpec:
        """One spelling for all the names of a key, if its table or its guard exists."""

    def canonical(self, spec: KeySpec) -> object:
        """Equal for names of a key that differ only in ways that the database ignores."""

    def create_guard(self, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        """`install`, as a step of a migration."""

    def drop_guard(self, migration: Migration, spec: KeySpec) -> None:
        """`uninstall`, as a step of a migration."""

    def owns(self, kind: str, name: str) -> bool:
        """Whether the "schema" or "table" of this name is one of ours."""


def check_version(spec: KeySpec, version: int, newest: int) -> None:
    if version > newest:
        raise InstallError(f"{spec.name} has schema version {version}: upgrade bloomguard")
