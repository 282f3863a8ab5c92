"""Guards for SQLAlchemy sessions on SQLite and PostgreSQL."""

from bloomguard.sql._async_guard import AsyncGuard
from bloomguard.sql._guard import Guard
from bloomguard.sql._statements.plans import Explanation

__all__ = ["AsyncGuard", "Explanation", "Guard"]
