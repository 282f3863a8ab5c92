"""What `install` would do, found out without leaving any change."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, Executable

from bloomguard._errors import InstallError
from bloomguard.sql._backends.base import Backend, InstallOptions
from bloomguard.sql._backends.key_spec import KeySpec


@dataclass(frozen=True)
class Verdict:
    spec: KeySpec
    refusal: str | None = None
    statements: Sequence[str] = ()  # none if it is installed as asked


def dry_run(
    backend: Backend, connection: Connection, spec: KeySpec, options: InstallOptions
) -> Verdict:
    try:
        needs_sql = backend.needs_sql(connection, spec, options)
    except InstallError as error:
        return Verdict(spec, refusal=str(error))
    script = _Script(connection)
    if needs_sql:
        backend.create_guard(script, spec, options)
    return Verdict(spec, statements=script.statements)


class _Script:
    """A Migration that keeps its statements as text."""

    connection = None

    def __init__(self, connection: Connection) -> None:
        # With this style of parameter, a percent sign is not doubled.
        self._dialect = type(connection.dialect)(paramstyle="named")  # type: ignore[call-arg]
        self.statements: list[str] = []

    def execute(self, statement: str | Executable) -> None:
        if not isinstance(statement, str):
            literally = {"literal_binds": True}
            statement = str(statement.compile(dialect=self._dialect, compile_kwargs=literally))  # type: ignore[attr-defined]
        self.statements.append(statement.strip())
