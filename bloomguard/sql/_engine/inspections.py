"""Remembers which pooled connections have passed an inspection, and cannot have changed since.

Whoever holds a SQLite driver's connection can replace its functions, and no event says so. So a
pass lasts only while each holder is a watched connection that keeps the driver's to itself.
"""

from typing import Any

from sqlalchemy import Connection, Engine, event

from bloomguard.sql._sqlalchemy.connections import pool_info

_PASS = "bloomguard_pass"  # in a pool entry's info: True, or False until its holder is known


class Inspections:
    def __init__(self) -> None:
        self._idle: set[int] = set()  # pool entries that hold a pass, by the id() of their info

    def follow_pool(self, engine: Engine) -> None:
        event.listen(engine, "checkout", self._on_checkout)
        event.listen(engine, "checkin", self._on_checkin)
        event.listen(engine, "close", self._on_close)

    def forget_pool(self) -> None:
        self._idle.clear()

    def have_all_passed(self, engine: Engine) -> bool:
        """Whether a connection with a pass is what the pool would give now."""
        idle = getattr(engine.pool, "checkedin", int)()
        return 0 < idle == len(self._idle) and not _has_meddlers(engine)

    @staticmethod
    def has_passed(connection: Connection) -> bool:
        info = pool_info(connection)
        return bool(info and info.get(_PASS)) and not _has_meddlers(connection.engine)

    @staticmethod
    def grant(connection: Connection) -> None:
        if (info := pool_info(connection)) is not None:
            info[_PASS] = True

    @staticmethod
    def renew(connection: Connection) -> None:
        """The connection turns out to be a watched one."""
        if (info := pool_info(connection)) and _PASS in info:
            info[_PASS] = True

    @staticmethod
    def revoke(connection: Connection) -> None:
        if info := pool_info(connection):
            info.pop(_PASS, None)

    def _on_checkout(self, driver_connection: Any, entry: Any, proxy: Any) -> None:
        if _PASS in entry.info:
            entry.info[_PASS] = False
            self._idle.discard(id(entry.info))

    def _on_checkin(self, driver_connection: Any, entry: Any) -> None:
        if entry.info.get(_PASS):
            self._idle.add(id(entry.info))
        else:
            entry.info.pop(_PASS, None)

    def _on_close(self, driver_connection: Any, entry: Any) -> None:
        entry.info.pop(_PASS, None)
        self._idle.discard(id(entry.info))


def is_ours(listener: Any) -> bool:
    return str(getattr(listener, "__module__", "")).startswith("bloomguard.")


def _has_meddlers(engine: Engine) -> bool:
    """Listeners that are given each connection before we can watch it."""
    on_engine = engine.dispatch.engine_connect or engine.dispatch.begin
    return bool(on_engine) or not all(map(is_ours, engine.pool.dispatch.checkout))
