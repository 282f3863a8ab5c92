"""Judges a key on PostgreSQL. The judge is a function of ours, so it is made and rolled back."""

from sqlalchemy import Connection, text

from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.migrations import OnConnection
from bloomguard.sql._backends.postgresql import catalog, install
from bloomguard.sql._keys.spec import KeySpec


def needs_sql(connection: Connection, spec: KeySpec, options: InstallOptions) -> bool:
    def judge() -> bool:
        entry = catalog.find(connection, spec)
        if entry and not (entry.problem or install.differs(entry, options)):
            return False
        with connection.begin_nested() as savepoint:
            install.create(OnConnection(connection), {}, also_judge=[spec])
            savepoint.rollback()
        # Version 1 kept no record of the permission, and an upgrade takes it as given.
        is_allowed = entry and (entry.row.version == 1 or entry.row.published)
        if not (is_allowed or options.allow_publication):
            _check_publications(connection, spec)
        return True

    return bool(install.retrying(connection, spec, judge))


def _check_publications(connection: Connection, spec: KeySpec) -> None:
    sql = text("SELECT min(pubname::text) FROM pg_catalog.pg_publication WHERE puballtables")
    if name := connection.scalar(sql):
        raise spec.refused(
            f"publication {name} is FOR ALL TABLES, so it would ship bloomguard's tables: "
            "publish named tables, or pass allow_publication=True"
        )
