"""Alembic operations. Import this module in `env.py` to get `op.create_guard` and `op.drop_guard`.

The import also keeps autogenerate from proposing to drop bloomguard's tables.
"""

import re
from typing import Any

from alembic.autogenerate import comparators
from alembic.operations import MigrateOperation, Operations
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import DDL, text

from bloomguard.sql._base_guard import DEFAULT_QUIET_WINDOW, check_seconds
from bloomguard.sql._feeds import feed_class, postgresql_schema, sqlite_schema
from bloomguard.sql._target import Target

__all__: list[str] = []

_OUR_SQLITE_TABLE = re.compile(r"bloomguard_(filters|[0-9a-f]{12}_log)")


class _GuardOp(MigrateOperation):
    def __init__(
        self,
        target: Target,
        quiet_window: float = DEFAULT_QUIET_WINDOW,
        allow_publication: bool = False,
    ) -> None:
        if not target.columns or not all(isinstance(name, str) for name in target.columns):
            raise TypeError('name the table and then its columns, as in ("follows", "a", "b")')
        check_seconds("quiet_window", quiet_window, most=1)
        self.target = target
        self.quiet_window = quiet_window
        self.allow_publication = allow_publication


@Operations.register_operation("create_guard")
class CreateGuardOp(_GuardOp):
    @classmethod
    def create_guard(cls, operations, table_name, *column_names, schema=None, **options):  # type: ignore[no-untyped-def]
        """Guard one key: a column, or several that are looked up together.

        The options are `quiet_window` and `allow_publication`. Workers build the filter.
        """
        return operations.invoke(cls(Target(schema, table_name, column_names), **options))

    def reverse(self) -> "DropGuardOp":
        return DropGuardOp(self.target, self.quiet_window, self.allow_publication)


@Operations.register_operation("drop_guard")
class DropGuardOp(_GuardOp):
    @classmethod
    def drop_guard(cls, operations, table_name, *column_names, schema=None):  # type: ignore[no-untyped-def]
        """Undo `create_guard`."""
        return operations.invoke(cls(Target(schema, table_name, column_names)))

    def reverse(self) -> CreateGuardOp:
        return CreateGuardOp(self.target, self.quiet_window, self.allow_publication)


@Operations.implementation_for(CreateGuardOp)
def _create(operations: Operations, op: CreateGuardOp) -> None:
    target = op.target
    if _is_postgresql(operations):
        _run_verbatim(operations, postgresql_schema.create_schema())
        with postgresql_schema.refusals(target):
            operations.execute(
                postgresql_schema.install(target, op.quiet_window, op.allow_publication)
            )
        return
    if database := _online_sqlite(operations):
        sqlite_schema.judge(database, target)
    _run_verbatim(operations, *sqlite_schema.create_statements(target))
    operations.execute(
        text(sqlite_schema.REGISTER).bindparams(**sqlite_schema.registry_row(target))
    )


@Operations.implementation_for(DropGuardOp)
def _drop(operations: Operations, op: DropGuardOp) -> None:
    target = op.target
    if _is_postgresql(operations):
        operations.execute(postgresql_schema.uninstall(target))
        return
    _run_verbatim(operations, sqlite_schema.CREATE_REGISTRY, *sqlite_schema.drop_statements(target))
    operations.execute(text(sqlite_schema.UNREGISTER).bindparams(tag=sqlite_schema.tag_of(target)))
    if database := _online_sqlite(operations):  # a script cannot ask whether this was the last
        sqlite_schema.drop_registry_if_empty(database)


@comparators.dispatch_for("autogenerate", priority=DispatchPriority.FIRST)
def _hide_our_tables(context: Any, upgrade_ops: Any) -> PriorityDispatchResult:
    is_included = context.run_name_filters

    def is_included_and_not_ours(name: str | None, kind: str, parents: Any) -> bool:
        our_schema = kind == "schema" and name == "bloomguard"
        our_table = kind == "table" and _OUR_SQLITE_TABLE.fullmatch(name or "")
        return not (our_schema or our_table) and bool(is_included(name, kind, parents))

    context.run_name_filters = is_included_and_not_ours
    return PriorityDispatchResult.CONTINUE


def _is_postgresql(operations: Operations) -> bool:
    name = operations.get_context().dialect.name
    feed_class(name)  # refuses other databases
    return name == "postgresql"


def _online_sqlite(operations: Operations) -> sqlite_schema.Database | None:
    offline = operations.get_context().as_sql
    return None if offline else sqlite_schema.Database(operations.get_bind())


def _run_verbatim(operations: Operations, *statements: str) -> None:
    for statement in statements:
        operations.execute(DDL(statement.replace("%", "%%")))  # type: ignore[no-untyped-call]
