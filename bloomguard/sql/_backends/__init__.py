"""A folder for each database, with a class for each role in base.py that it can play."""

from typing import NamedTuple

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Database, Installer, Log
from bloomguard.sql._backends.mysql.database import MySQL
from bloomguard.sql._backends.postgresql.backend import PostgresInstaller, PostgresLog
from bloomguard.sql._backends.postgresql.database import Postgres
from bloomguard.sql._backends.sqlite.database import SQLite
from bloomguard.sql._backends.sqlite.installer import SQLiteInstaller
from bloomguard.sql._backends.sqlite.log import SQLiteLog


class Triggers(NamedTuple):
    installer: Installer
    log_class: type[Log]


DATABASES: dict[str, type[Database]] = {
    "sqlite": SQLite,
    "postgresql": Postgres,
    "mysql": MySQL,
    "mariadb": MySQL,
}
TRIGGERS = {
    "sqlite": Triggers(SQLiteInstaller(), SQLiteLog),
    "postgresql": Triggers(PostgresInstaller(), PostgresLog),
}


def database_class(dialect: str, driver: str | None = None) -> type[Database]:
    if dialect not in DATABASES:
        raise InstallError(
            f"bloomguard cannot guard {dialect}: use SQLite, PostgreSQL, MySQL or MariaDB, "
            "or leave the guard out"
        )
    if driver:
        DATABASES[dialect].check_driver(driver)
    return DATABASES[dialect]


def triggers_for(dialect: str) -> Triggers:
    database_class(dialect)
    if dialect not in TRIGGERS:
        raise InstallError(
            "MySQL and MariaDB are guarded without triggers, which would cost more than they save "
            "there. Write Guard(engine, Model.column, triggers=False, max_staleness=SECONDS) in "
            "the application"
        )
    return TRIGGERS[dialect]
