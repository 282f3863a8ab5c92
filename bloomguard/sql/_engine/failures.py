"""Which exceptions mean that our own use of the database has failed."""

import sys

from sqlalchemy import Dialect
from sqlalchemy.exc import DBAPIError, SQLAlchemyError, StatementError

from bloomguard._runtime.catching import Attempt


class Signal(Exception):
    """Not a failure, but a state that the guard deals with by itself."""


class DatabaseAttempt(Attempt):
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect

    def is_failure(self, error: Exception) -> bool:
        if isinstance(error, StatementError) and not isinstance(error, DBAPIError):
            return isinstance(error.orig, Exception) and self.is_failure(error.orig)
        kinds = [SQLAlchemyError, UnicodeError, self._dialect.loaded_dbapi.Error]
        if self._dialect.driver == "asyncpg":  # which polls use without SQLAlchemy's adapter
            asyncpg = sys.modules["asyncpg"]
            kinds += [asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError]
        is_known = isinstance(error, tuple(kinds)) or hasattr(error, "_bloomguard_failure")
        return is_known or (not isinstance(error, Signal) and super().is_failure(error))

    def is_expected(self, error: Exception) -> bool:
        return isinstance(error, Signal) or self.is_failure(error)


def as_failure(error: Exception) -> Exception:
    """Marks what is known to have come from connecting, whose `creator` may raise anything."""
    vars(error)["_bloomguard_failure"] = True
    return error


def describe(error: BaseException) -> str:
    """An error without its message, which could quote a key or a password."""
    error = getattr(error, "orig", None) or error
    code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", None)
    return f"{type(error).__name__} ({code})" if code else type(error).__name__
