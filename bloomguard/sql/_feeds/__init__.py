"""One change feed for each database: triggers, the log, the stored snapshot and the poll."""

from bloomguard._errors import InstallError
from bloomguard.sql._feeds.base import Feed
from bloomguard.sql._feeds.postgresql import PostgresFeed
from bloomguard.sql._feeds.sqlite import SQLiteFeed

_FEEDS: dict[str, tuple[type[Feed], tuple[str, ...]]] = {
    "sqlite": (SQLiteFeed, ("pysqlite", "aiosqlite")),
    "postgresql": (PostgresFeed, ("psycopg", "psycopg2", "asyncpg")),
}


def feed_class(dialect: str, driver: str | None = None) -> type[Feed]:
    if dialect not in _FEEDS:
        raise InstallError(
            f"bloomguard cannot guard {dialect}: use SQLite or PostgreSQL, or leave the guard out"
        )
    feed, drivers = _FEEDS[dialect]
    if driver and driver not in drivers:
        raise InstallError(f"the {driver} driver is not supported: use {' or '.join(drivers)}")
    return feed
