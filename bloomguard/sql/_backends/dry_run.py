"""What `install` would do, found out without leaving any change."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Installer, InstallOptions
from bloomguard.sql._backends.migrations import Script
from bloomguard.sql._keys.spec import KeySpec


@dataclass(frozen=True)
class Verdict:
    spec: KeySpec
    refusal: str | None = None
    statements: Sequence[str] = ()  # none if it is installed as asked


def dry_run(
    installer: Installer, connection: Connection, spec: KeySpec, options: InstallOptions
) -> Verdict:
    try:
        needs_sql = installer.needs_sql(connection, spec, options)
    except InstallError as error:
        return Verdict(spec, refusal=str(error))
    script = Script(connection.dialect)
    if needs_sql:
        installer.create_guard(script, spec, options)
    return Verdict(spec, statements=script.statements)
