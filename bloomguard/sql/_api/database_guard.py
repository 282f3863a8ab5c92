"""The guard that the command line holds. It has no models: the database knows its own keys."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard._common.sizing import SizingPolicy
from bloomguard._common.verify import verify_report
from bloomguard._errors import BloomguardError, InstallError
from bloomguard._runtime.waiting import sleep
from bloomguard.sql._backends import database_class, triggers_for
from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.dry_run import Verdict, dry_run
from bloomguard.sql._backends.signals import Busy
from bloomguard.sql._backends.synced_filter import parse_saved
from bloomguard.sql._keys.spec import KeySpec
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._upkeep.builder import FilterBuilder, persistently
from bloomguard.sql._upkeep.verify import verify_filter

T = TypeVar("T")

_USUAL_ERROR_RATE = 0.01


class DatabaseGuard:
    """Looks after a database's keys one by one, so that a broken one does not stop the others.

    It takes async drivers too.
    """

    def __init__(self, url: URL) -> None:
        self._installer, log_class = triggers_for(url.get_backend_name())
        make_database = database_class(url.get_backend_name())
        engine = _engine(make_database.usable_url(url))
        self._log = log_class(make_database(engine))
        self._connections = self._log.database.connections
        if not self._connections.can_open:  # it is waiting for an application to connect
            self._connections.run(lambda: engine.connect().close())
        self._keys: dict[KeySpec, GuardedKey] = {}
        self.has_quiet_windows = log_class.has_quiet_windows
        self.failures: dict[str, Exception] = {}  # by filter name

    def installed(self) -> list[KeySpec]:
        return self.resolve(self._connected(self._installer.installed))

    def resolve(self, specs: Iterable[KeySpec]) -> list[KeySpec]:
        """As the database spells them, each once."""

        def resolve(connection: Connection) -> list[KeySpec]:
            return list(dict.fromkeys(self._installer.resolve(connection, spec) for spec in specs))

        return self._connected(resolve)

    def dry_run(self, spec: KeySpec, options: InstallOptions) -> Verdict:
        return self._connected(
            lambda connection: dry_run(self._installer, connection, spec, options)
        )

    def install(
        self,
        specs: list[KeySpec],
        options: InstallOptions,
        error_rate: float | None,
        progress: Progress,
    ) -> None:
        """Without an `error_rate`, each key keeps its own."""
        rates = {spec: error_rate or self._error_rate(spec) for spec in specs}  # mending loses them
        keys = dict.fromkeys(specs, options)
        self._connected(lambda connection: self._installer.install(connection, keys))

        def build(connection: Connection, guarded: GuardedKey) -> None:
            rate = rates[guarded.spec]
            synced = persistently(guarded, lambda: self._builder(rate).load(connection, guarded))
            if synced is None or guarded.is_spoiled(synced) or synced.bloom.error_rate != rate:
                self._rebuild(connection, guarded, rate, progress)

        self._for_each(specs, build)

    def uninstall(self, spec: KeySpec) -> None:
        self._for_each([spec], lambda connection, _: self._installer.uninstall(connection, [spec]))

    def load(self, specs: list[KeySpec]) -> None:
        """A key with sound triggers and no current filter is left "building", as in a worker."""

        def load(connection: Connection, guarded: GuardedKey) -> None:
            persistently(guarded, lambda: self._builder().load(connection, guarded))

        self._for_each(specs, load)

    def rebuild(self, specs: list[KeySpec], progress: Progress, *, vacuum: bool = False) -> None:
        """Each key keeps its error rate."""
        rates = {spec: self._error_rate(spec) for spec in specs}

        def rebuild(connection: Connection, guarded: GuardedKey) -> None:
            self._rebuild(connection, guarded, rates[guarded.spec], progress)

        if not vacuum:
            self._for_each(specs, rebuild)
            return
        self.load(specs)
        if sound := [spec for spec in specs if spec.name not in self.failures]:

            def compact(connection: Connection) -> None:
                self._log.compact(
                    connection, sound, lambda: self._for_each_on(connection, sound, rebuild)
                )

            self._connected(compact)

    def verify(self, specs: list[KeySpec], progress: Progress) -> VerifyReport:
        comparisons = dict.fromkeys(spec.name for spec in specs)

        def verify(connection: Connection, guarded: GuardedKey) -> None:
            found = verify_filter(self._builder(), connection, guarded, progress)
            comparisons[guarded.spec.name] = found

        self.load(specs)
        self._for_each([spec for spec in specs if self._keys[spec].synced], verify)
        return verify_report(comparisons)

    def stats(self) -> dict[str, FilterStats]:
        """Of the keys that have been worked on."""
        return {spec.name: guarded.stats(None) for spec, guarded in self._keys.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """No connection outlasts a call."""

    def _rebuild(
        self, connection: Connection, guarded: GuardedKey, rate: float, progress: Progress
    ) -> None:
        self._builder(rate).rebuild(connection, guarded, progress)
        if not (guarded.synced and guarded.synced.saved):
            raise InstallError(
                "nothing was saved: that needs a connection that may write, and a role that may "
                "DELETE from the table"
            )

    def _error_rate(self, spec: KeySpec) -> float:
        saved = None
        with contextlib.suppress(InstallError, DBAPIError):  # the work itself reports these
            saved = parse_saved(self._connected(lambda on: self._log.saved_bytes(on, spec)))
        return saved.error_rate if saved and saved.error_rate < 1 else _USUAL_ERROR_RATE

    def _builder(self, error_rate: float = _USUAL_ERROR_RATE) -> FilterBuilder:
        return FilterBuilder(self._log, SizingPolicy(error_rate))

    def _for_each(
        self, specs: list[KeySpec], work: Callable[[Connection, GuardedKey], None]
    ) -> None:
        self._connected(functools.partial(self._for_each_on, specs=specs, work=work))

    def _for_each_on(
        self,
        connection: Connection,
        specs: list[KeySpec],
        work: Callable[[Connection, GuardedKey], None],
    ) -> None:
        for spec in specs:
            guarded = self._keys.setdefault(spec, GuardedKey(spec))
            try:
                work(connection, guarded)
            except (BloomguardError, DBAPIError, connection.dialect.loaded_dbapi.Error) as error:
                if connection.invalidated:
                    raise
                self.failures[spec.name] = error
                guarded.synced = None
                guarded.stop(str(getattr(error, "orig", error)).strip().splitlines()[0])

    def _connected(self, work: Callable[[Connection], T]) -> T:
        def connect_and_work() -> T:
            with self._connections.open() as connection:
                while True:
                    with contextlib.suppress(Busy):
                        return work(connection)
                    sleep(0.2)

        return self._connections.run(connect_and_work)


def _engine(url: URL) -> Engine:
    options: dict[str, Any] = {"poolclass": NullPool}
    if url.get_dialect().is_async:
        from sqlalchemy.ext.asyncio import create_async_engine

        return create_async_engine(url, **options).sync_engine
    return create_engine(url, **options)
