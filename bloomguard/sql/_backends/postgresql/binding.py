"""PostgreSQL's drivers cast a value to its bound type, so that type matters as well."""

from typing import Any

from sqlalchemy import types

from bloomguard.sql._backends.binding import Binding, Processor

_PADDED_OR_FOLDED = {"CHAR", "NCHAR", "CITEXT"}


class PostgresBinding(Binding):
    def processor(self, bound_as: types.TypeEngine[Any]) -> Processor | None:
        process, driver = super().processor(bound_as), self.dialect.driver
        if process is None or driver not in ("psycopg", "psycopg2"):
            return process
        binary = type(self.dialect.loaded_dbapi.Binary(b""))

        def process_and_unwrap(value: Any) -> Any:
            sent = process(value)
            if type(sent) is binary:
                return sent.obj if driver == "psycopg" else sent.adapted
            return sent

        return process_and_unwrap

    def kind_compared(self, bound_as: types.TypeEngine[Any], column_kind: str) -> str:
        sent = self.kind_sent(bound_as)
        if sent.startswith("int") and column_kind.startswith("int"):
            return min(sent, column_kind)
        return column_kind if sent == column_kind else ""

    def rowcount(self, rows: int) -> int:
        return rows

    def _kind_of(self, declared: types.TypeEngine[Any], stored: types.TypeEngine[Any]) -> str:
        if isinstance(stored, types.Integer) and not isinstance(stored, types.BigInteger):
            return "int16" if isinstance(stored, types.SmallInteger) else "int32"
        if isinstance(stored, types.String) and (
            stored.collation
            or getattr(stored, "native_enum", False)
            or {type(declared).__name__, type(stored).__name__} & _PADDED_OR_FOLDED
        ):
            return ""
        if isinstance(stored, types.Uuid) and stored.native_uuid:
            return "uuid"
        return super()._kind_of(declared, stored)
