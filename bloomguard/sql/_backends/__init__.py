"""One interface to each database: its triggers, log, saved filters, connections and polls."""

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.postgresql.backend import PostgresBackend
from bloomguard.sql._backends.sqlite.backend import SQLiteBackend

BACKENDS: dict[str, type[Backend]] = {"sqlite": SQLiteBackend, "postgresql": PostgresBackend}


def backend_class(dialect: str, driver: str | None = None) -> type[Backend]:
    if dialect not in BACKENDS:
        raise InstallError(
            f"bloomguard cannot guard {dialect}: use SQLite or PostgreSQL, or leave the guard out"
        )
    backend = BACKENDS[dialect]
    if driver:
        backend.check_driver(driver)
    return backend
