"""The guard that the command line holds. It has no models: the database knows its own keys."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._api.base import DEFAULT_QUIET_WINDOW, SQLGuard
from bloomguard.sql._api.guard import Guard
from bloomguard.sql._backends import backend_class
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.key_spec import KeySpec

T = TypeVar("T")


class DatabaseGuard(Guard):
    """For the named keys, or for all that are installed. It takes async drivers too."""

    def __init__(
        self,
        url: URL,
        specs: Sequence[KeySpec],
        *,
        error_rate: float = 0.01,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
    ) -> None:
        make_backend = backend_class(url.get_backend_name())
        engine = _engine(make_backend.usable_url(url))
        backend = make_backend(engine, background=False)
        specs = list(specs) or _connected(backend, backend.installed)
        if not specs:
            raise BloomguardError("this database has no guards: add one with bloomguard install")
        SQLGuard.__init__(self, engine, specs, SizingPolicy(error_rate), quiet_window, None, False)

    def load(self) -> None:
        """Read the saved filters, and keep their error rate for a rebuild."""
        builder = self._manager.builder
        rates = []
        for guarded in self._manager.guarded_keys.values():
            load = functools.partial(builder.load, guarded=guarded)
            try:
                synced = _connected(builder.backend, load)
            except InstallError as error:
                guarded.stop(str(error))
                continue
            if synced:
                rates.append(synced.bloom.error_rate)
            else:
                guarded.stop(
                    "no current filter is saved, so workers must scan. Run bloomguard rebuild"
                )
        if rates and min(rates) < 1:
            builder.policy = SizingPolicy(min(rates))

    def uninstall(self) -> None:
        """Unlike an application's guard, it takes a key that is not installed for a mistake."""
        backend = self._manager.backend
        installed = {(spec.table, spec.columns) for spec in _connected(backend, backend.installed)}
        for spec in self._manager.guarded_keys:
            if (spec.table, spec.columns) not in installed:
                raise BloomguardError(f"{spec.name} is not guarded: see bloomguard status")
        super().uninstall()

    def close(self) -> None:
        self._manager.close(save=False)


def _connected(backend: Backend, work: Callable[[Connection], T]) -> T:
    def connect_and_work() -> T:
        with backend.connections.open() as connection:
            return work(connection)

    return backend.connections.run(connect_and_work)


def _engine(url: URL) -> Engine:
    options: dict[str, Any] = {"poolclass": NullPool}
    if url.get_dialect().is_async:
        from sqlalchemy.ext.asyncio import create_async_engine

        return create_async_engine(url, **options).sync_engine
    return create_engine(url, **options)
