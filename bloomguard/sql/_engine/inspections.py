"""Remembers which pooled connections have passed an inspection, and cannot have changed since.

Whoever holds a SQLite driver's connection can replace its functions, and no event says so. So a
pass lasts only while each holder is a watched connection that keeps the driver's to itself.
"""

from sqlalchemy import Connection, Engine, NullPool
from sqlalchemy.pool import ConnectionPoolEntry

from bloomguard.sql._sqlalchemy.connections import (
    has_own_creator,
    listen_beside_other_threads,
    pool_info,
)

_PASS = "bloomguard_pass"  # in a pool entry's info: True, or False until its holder is known
_BUILT_IN = ("bloomguard.", "sqlalchemy.engine.", "sqlalchemy.util.")  # modules of listeners


class Inspections:
    def __init__(self) -> None:
        self._idle: set[int] = set()  # pool entries that hold a pass, by the id() of their info
        self._follows_pool = False  # only from the first pass, since it slows each checkout

    def forget_pool(self) -> None:
        self._idle.clear()

    def have_all_passed(self, engine: Engine) -> bool:
        """Whether a connection with a pass is what the pool would give now."""
        idle = getattr(engine.pool, "checkedin", int)()
        return 0 < idle == len(self._idle) and not _has_meddlers(engine)

    def has_passed(self, connection: Connection) -> bool:
        """For a watched connection."""
        self.renew(connection)
        info = pool_info(connection)
        return bool(info and info.get(_PASS)) and not _has_meddlers(connection.engine)

    def grant(self, connection: Connection) -> None:
        if not self._follows_pool:
            pool = connection.engine.pool
            listen_beside_other_threads(pool, "checkout", self._on_checkout)
            listen_beside_other_threads(pool, "checkin", self._on_checkin)
            listen_beside_other_threads(pool, "close", self._on_close)
            self._follows_pool = True
        if (info := pool_info(connection)) is not None:
            info[_PASS] = True

    def renew(self, connection: Connection) -> None:
        """The connection turns out to be a watched one."""
        if self._follows_pool and (info := pool_info(connection)) and _PASS in info:
            info[_PASS] = True

    @staticmethod
    def revoke(connection: Connection) -> None:
        if info := pool_info(connection):
            info.pop(_PASS, None)

    def _on_checkout(
        self, driver_connection: object, entry: ConnectionPoolEntry, proxy: object
    ) -> None:
        if _PASS in entry.info:
            entry.info[_PASS] = False
            self._idle.discard(id(entry.info))

    def _on_checkin(self, driver_connection: object, entry: ConnectionPoolEntry) -> None:
        if entry.info.get(_PASS):
            self._idle.add(id(entry.info))
        else:
            entry.info.pop(_PASS, None)

    def _on_close(self, driver_connection: object, entry: ConnectionPoolEntry) -> None:
        entry.info.pop(_PASS, None)
        self._idle.discard(id(entry.info))


def is_ours(listener: object) -> bool:
    return str(getattr(listener, "__module__", "")).startswith("bloomguard.")


def has_engine_listeners(engine: Engine) -> bool:
    """Of the kinds that can run SQL ahead of a statement. The guard's connections have none."""
    events = engine.dispatch
    for_statements = (*events.before_execute, *events.before_cursor_execute)
    return not all(map(is_ours, (*events.engine_connect, *events.begin, *for_statements)))


def may_set_up_for_each_caller(engine: Engine) -> bool:
    """Whether the application's code runs for each connection or statement, unseen by us."""
    owners = (str(getattr(one, "__module__", "")) for one in engine.pool.dispatch.connect)
    on_connect = has_own_creator(engine) or not all(name.startswith(_BUILT_IN) for name in owners)
    has_listeners = has_engine_listeners(engine) or _has_meddlers(engine)
    return has_listeners or (on_connect and isinstance(engine.pool, NullPool))


def _has_meddlers(engine: Engine) -> bool:
    """Listeners that are given each connection before we can watch it."""
    on_engine = engine.dispatch.engine_connect or engine.dispatch.begin
    return bool(on_engine) or not all(map(is_ours, engine.pool.dispatch.checkout))
