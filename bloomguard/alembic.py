"""Alembic operations. Import this module in `env.py` to get `op.create_guard` and `op.drop_guard`.

The import also keeps autogenerate from proposing to drop bloomguard's tables.
"""

from typing import Any

from alembic.autogenerate import comparators
from alembic.operations import MigrateOperation, Operations
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import DDL, Executable

from bloomguard.sql._api.base import DEFAULT_QUIET_WINDOW, check_seconds
from bloomguard.sql._backends import BACKENDS, backend_class
from bloomguard.sql._backends.base import InstallOptions
from bloomguard.sql._backends.key_spec import KeySpec

__all__: list[str] = []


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
        self.options = InstallOptions(quiet_window, allow_publication)


@Operations.register_operation("create_guard")
class CreateGuardOp(_GuardOp):
    @classmethod
    def create_guard(cls, operations, table_name, *column_names, schema=None, **options):  # type: ignore[no-untyped-def]
        """Guard one key: a column, or several that are looked up together.

        The options are `quiet_window` and `allow_publication`. Workers build the filter.
        """
        return operations.invoke(cls(KeySpec(schema, table_name, column_names), **options))

    def reverse(self) -> "DropGuardOp":
        return DropGuardOp(self.spec, **vars(self.options))


@Operations.register_operation("drop_guard")
class DropGuardOp(_GuardOp):
    @classmethod
    def drop_guard(cls, operations, table_name, *column_names, schema=None):  # type: ignore[no-untyped-def]
        """Undo `create_guard`."""
        return operations.invoke(cls(KeySpec(schema, table_name, column_names)))

    def reverse(self) -> CreateGuardOp:
        return CreateGuardOp(self.spec, **vars(self.options))


@Operations.implementation_for(CreateGuardOp)
def _create(operations: Operations, op: CreateGuardOp) -> None:
    migration = _AlembicMigration(operations)
    migration.backend.create_guard(migration, op.spec, op.options)


@Operations.implementation_for(DropGuardOp)
def _drop(operations: Operations, op: DropGuardOp) -> None:
    migration = _AlembicMigration(operations)
    migration.backend.drop_guard(migration, op.spec)


@comparators.dispatch_for("autogenerate", priority=DispatchPriority.FIRST)
def _hide_our_tables(context: Any, upgrade_ops: Any) -> PriorityDispatchResult:
    is_included = context.run_name_filters
    backend = BACKENDS.get(context.dialect.name)

    def is_included_and_not_ours(name: str | None, kind: str, parents: Any) -> bool:
        is_ours = backend and name and backend.owns(kind, name)
        return not is_ours and bool(is_included(name, kind, parents))

    context.run_name_filters = is_included_and_not_ours
    return PriorityDispatchResult.CONTINUE


class _AlembicMigration:
    def __init__(self, operations: Operations) -> None:
        context = operations.get_context()
        self._operations = operations
        self.backend = backend_class(context.dialect.name)
        self.connection = None if context.as_sql else operations.get_bind()

    def execute(self, statement: str | Executable) -> None:
        if isinstance(statement, str):
            statement = DDL(statement.replace("%", "%%"))  # type: ignore[no-untyped-call]
        self._operations.execute(statement)
