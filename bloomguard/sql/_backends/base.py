"""What a guard needs from a database."""

import abc
import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from sqlalchemy import URL, Connection, Dialect, Engine, Executable

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import InstallError
from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.connections import Connections
from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._backends.polling import Polls
from bloomguard.sql._backends.synced_filter import Keys, SyncedFilter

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


@dataclass(frozen=True)
class BackendOptions:
    background: bool = False
    max_staleness: float = 0.0


class Migration(Protocol):
    """Where an Alembic operation's statements go."""

    @property
    def connection(self) -> Connection | None:
        """None while a script is being written, so that the database cannot be asked."""

    def execute(self, statement: str | Executable) -> None:
        """A string is run verbatim."""


class Backend(abc.ABC):
    """Every call leaves a connection of the guard's own outside a transaction."""

    drivers: ClassVar[tuple[str, ...]]
    binding_class: ClassVar[type[Binding]] = Binding
    needs_triggers: ClassVar[bool] = True
    has_quiet_windows: ClassVar[bool]
    saves_in_background: ClassVar[bool]  # whether an automatic rebuild may save its filter

    binding: Binding
    connections: Connections
    polls: Polls  # which a backend without triggers never runs

    def __init__(self, engine: Engine, options: BackendOptions) -> None:
        self.engine = engine

    @classmethod
    def check_driver(cls, driver: str) -> None:
        if driver not in cls.drivers:
            choices = " or ".join(cls.drivers)
            raise InstallError(f"the {driver} driver is not supported: use {choices}")

    @classmethod
    @abc.abstractmethod
    def usable_url(cls, url: URL) -> URL:
        """For the command line: with a driver that is installed, and naming nothing new."""

    @classmethod
    @abc.abstractmethod
    def create_guard(cls, migration: Migration, spec: KeySpec, options: InstallOptions) -> None:
        """`install`, as a step of a migration."""

    @classmethod
    @abc.abstractmethod
    def drop_guard(cls, migration: Migration, spec: KeySpec) -> None:
        """`uninstall`, as a step of a migration."""

    @classmethod
    @abc.abstractmethod
    def owns(cls, kind: str, name: str) -> bool:
        """Whether the "schema" or "table" of this name is one of ours."""

    @abc.abstractmethod
    def install(
        self, connection: Connection, specs: list[KeySpec], options: InstallOptions
    ) -> None:
        """Create or mend the triggers. If one key is refused, change nothing."""

    @abc.abstractmethod
    def needs_sql(self, connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
        """Whether `install` would change anything. It raises as that would, and changes nothing."""

    @staticmethod
    def refusals_by_reading(
        connection: Connection, specs: list[KeySpec]
    ) -> dict[KeySpec, str | None]:
        """Each key's refusal, or None. Empty for a database that cannot tell by reading alone."""
        return {}

    @abc.abstractmethod
    def uninstall(self, connection: Connection, specs: list[KeySpec]) -> None:
        """Drop the triggers, and with the last of them all else."""

    @abc.abstractmethod
    def installed(self, connection: Connection) -> list[KeySpec]: ...

    @staticmethod
    def estimate_rows(connection: Connection, spec: KeySpec) -> int | None:
        """Of a large table, without a costly scan. None if that cannot be done."""
        return None

    def resolve(self, connection: Connection, spec: KeySpec) -> KeySpec:
        """One spelling for all the names of a key, if its table or its guard exists."""
        return spec

    def saved_bytes(self, connection: Connection, spec: KeySpec) -> bytes | None:
        """The filter that was saved last, even if it is no longer current."""
        return None

    @abc.abstractmethod
    def load(self, connection: Connection, spec: KeySpec) -> SyncedFilter | None:
        """The saved filter plus the log, or None if they are not whole."""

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
        """A poll without a limit."""

    @abc.abstractmethod
    def scan(self, connection: Connection, synced: SyncedFilter) -> Iterator[Keys]:
        """The stored keys, in chunks. One that is stored throughout is never left out."""

    @abc.abstractmethod
    def save(self, connection: Connection, synced: SyncedFilter) -> None:
        """Save a filter that has just caught up, without a scan."""

    @abc.abstractmethod
    def compact(
        self, connection: Connection, specs: list[KeySpec], rebuild: Callable[[], None]
    ) -> None:
        """Reclaim space, and call `rebuild` before or after that, as suits the database."""

    @abc.abstractmethod
    def key_sql(self, synced: SyncedFilter) -> str:
        """An expression for a row's key."""

    @abc.abstractmethod
    def read_inside(
        self, connection: Connection, synced: SyncedFilter, place: Any, *, holds_log: bool
    ) -> tuple[Any, bool]:
        """Add the keys that the application's transaction has written, or raise Unreadable.

        It never fails that transaction, and never moves the filter's position. `place` is from
        the last such call, if any. `holds_log` says that the locks which that took are still held.
        Returns the new place, and whether the filter now has all that others have committed too.
        """

    @abc.abstractmethod
    def vet(self, connection: Connection, synced: SyncedFilter, *, old: bool) -> str | None:
        """Ask the application's connection for a reason why the filter does not fit it.

        `old` says that its transaction began before the filter was adopted.
        """

    @staticmethod
    @abc.abstractmethod
    def isolation_doubt(dialect: Dialect, options: Any) -> str | None:
        """A reason to doubt every lookup under these execution options."""


def check_version(spec: KeySpec, version: int, newest: int) -> None:
    if version > newest:
        raise InstallError(f"{spec.name} has schema version {version}: upgrade bloomguard")
