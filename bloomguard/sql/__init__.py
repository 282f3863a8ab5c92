"""Guards for SQLAlchemy sessions on SQLite and PostgreSQL."""

from bloomguard.sql._api.async_guard import AsyncGuard
from bloomguard.sql._api.guard import Guard
from bloomguard.sql._backends.key_spec import KeyColumns
from bloomguard.sql._lookups.statements.plans import Explanation

__all__ = ["AsyncGuard", "Explanation", "Guard", "KeyColumns"]
