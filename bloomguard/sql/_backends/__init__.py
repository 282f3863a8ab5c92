"""One interface to each database: its triggers, log, saved filters, connections and polls."""

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.mysql.backend import NEEDS_OTHER_OPTIONS, MySQLBackend
from bloomguard.sql._backends.postgresql.backend import PostgresBackend
from bloomguard.sql._backends.postgresql.scanning import ScanningPostgres
from bloomguard.sql._backends.sqlite.backend import SQLiteBackend
from bloomguard.sql._backends.sqlite.scanning import ScanningSQLite

BACKENDS: dict[str, type[Backend]] = {"sqlite": SQLiteBackend, "postgresql": PostgresBackend}
_WITHOUT_TRIGGERS: dict[str, type[Backend]] = {
    "sqlite": ScanningSQLite,
    "postgresql": ScanningPostgres,
    "mysql": MySQLBackend,
    "mariadb": MySQLBackend,
}


def backend_class(
    dialect: str, driver: str | None = None, *, triggers: bool | None = None
) -> type[Backend]:
    """If `triggers` is not given, it has them where the database allows."""
    if dialect not in _WITHOUT_TRIGGERS:
        raise InstallError(
            f"bloomguard cannot guard {dialect}: use SQLite, PostgreSQL, MySQL or MariaDB, "
            "or leave the guard out"
        )
    if triggers and dialect not in BACKENDS:
        raise InstallError(NEEDS_OTHER_OPTIONS)
    backend = (triggers is not False and BACKENDS.get(dialect)) or _WITHOUT_TRIGGERS[dialect]
    if driver:
        backend.check_driver(driver)
    return backend
