"""`op.create_guard` and `op.drop_guard`. Importing this registers them."""

from alembic.operations import MigrateOperation, Operations
from sqlalchemy import DDL, Executable

from bloomguard.sql._api.base import DEFAULT_QUIET_WINDOW, check_seconds, install_options
from bloomguard.sql._backends import backend_class
from bloomguard.sql._backends.key_spec import KeySpec


class _GuardOp(MigrateOperation):
    def __init__(
        self,
        spec: KeySpec,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
        allow_publication: bool = False,
    ) -> None:
        if not spec.columns or not all(isinstance(name, str) for name in spec.columns):
            raise TypeError('name the table and then its columns, as in ("follows", "a", "b")')
        check_seconds("quiet_window", quiet_window, most=1)
        self.spec = spec
        self.options = install_options(quiet_window, allow_publication)
        self._given = (quiet_window, allow_publication)


@Operations.register_operation("create_guard")
class CreateGuardOp(_GuardOp):
    @classmethod
    def create_guard(cls, operations, table_name, *column_names, schema=None, **options):  # type: ignore[no-untyped-def]
        """Guard one key: a column, or several that are looked up together.

        The options are `quiet_window` and `allow_publication`. Workers build the filter.
        """
        return operations.invoke(cls(KeySpec(schema, table_name, column_names), **options))

    def reverse(self) -> "DropGuardOp":
        return DropGuardOp(self.spec, *self._given)


@Operations.register_operation("drop_guard")
class DropGuardOp(_GuardOp):
    @classmethod
    def drop_guard(cls, operations, table_name, *column_names, schema=None):  # type: ignore[no-untyped-def]
        """Undo `create_guard`."""
        return operations.invoke(cls(KeySpec(schema, table_name, column_names)))

    def reverse(self) -> CreateGuardOp:
        return CreateGuardOp(self.spec, *self._given)


@Operations.implementation_for(CreateGuardOp)
def _create(operations: Operations, op: CreateGuardOp) -> None:
    migration = _AlembicMigration(operations)
    migration.backend.create_guard(migration, op.spec, op.options)


@Operations.implementation_for(DropGuardOp)
def _drop(operations: Operations, op: DropGuardOp) -> None:
    migration = _AlembicMigration(operations)
    migration.backend.drop_guard(migration, op.spec)


class _AlembicMigration:
    def __init__(self, operations: Operations) -> None:
        context = operations.get_context()
        self._operations = operations
        self.backend = backend_class(context.dialect.name, triggers=True)
        self.connection = None if context.as_sql else operations.get_bind()

    def execute(self, statement: str | Executable) -> None:
        if isinstance(statement, str):
            statement = DDL(statement.replace("%", "%%"))  # type: ignore[no-untyped-call]
        self._operations.execute(statement)
