"""What one filter guards: a table's column, or several that are looked up together."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from sqlalchemy import Column, ColumnElement, Table
from sqlalchemy.orm import QueryableAttribute

from bloomguard._errors import InstallError

OneColumn: TypeAlias = QueryableAttribute[Any] | ColumnElement[Any]
KeyColumns: TypeAlias = OneColumn | tuple[OneColumn, ...]


@dataclass(frozen=True)
class KeySpec:
    schema: str | None
    table: str
    columns: tuple[str, ...]

    @classmethod
    def of(cls, columns: tuple[Column[Any], ...]) -> "KeySpec":
        table = columns[0].table
        return cls(table.schema, table.name, tuple(column.name for column in columns))

    @property
    def name(self) -> str:
        """The filter's name: `users.email`, `follows.a,b` or `shop.orders.id`."""
        prefix = f"{self.schema}." if self.schema else ""
        return f"{prefix}{self.table}.{','.join(self.columns)}"

    def refused(self, why: str) -> InstallError:
        return InstallError(f"cannot guard {self.name}: {why}")


def table_columns(key: KeyColumns) -> tuple[Column[Any], ...]:
    """The table columns behind a model's attribute, a Column, or a tuple of them."""
    columns = tuple(map(_table_column, key if isinstance(key, tuple) else (key,)))
    if len({column.table for column in columns}) != 1 or len(set(columns)) != len(columns):
        raise ValueError("a composite key takes distinct columns of one table")
    return columns


def _table_column(given: object) -> Column[Any]:
    column = given.expression if isinstance(given, QueryableAttribute) else given
    if not (isinstance(column, Column) and isinstance(column.table, Table)):
        shown = given if isinstance(given, QueryableAttribute | ColumnElement) else repr(given)
        raise TypeError(f"expected a table's column, such as User.email, not {shown}")
    return column


def quote(name: str) -> str:
    """An identifier, as both SQLite and PostgreSQL quote it."""
    return '"' + name.replace('"', '""') + '"'
