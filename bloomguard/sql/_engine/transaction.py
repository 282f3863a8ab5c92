"""What has happened in one of the application's transactions."""

import time
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.pool import PoolProxiedConnection

from bloomguard.sql._sqlalchemy.connections import pooled


class TransactionState:
    """What has happened on one Connection. A session has a new one for each transaction."""

    __slots__ = ("began_at", "doubt", "has_begun", "has_read", "vetted")

    def __init__(self) -> None:
        self.began_at = time.monotonic()
        self.doubt: str | None = None
        self.has_begun = False  # with a BEGIN statement
        self.has_read = False
        self.vetted: dict[Any, str | None] = {}  # by filter: why it does not fit this connection

    @staticmethod
    def of(connection: Connection) -> "TransactionState":
        transaction: TransactionState | None = getattr(connection, "_bloomguard_state", None)
        if transaction is None:
            transaction = connection._bloomguard_state = TransactionState()  # type: ignore[attr-defined]
        return transaction


class WatchedConnection(Connection):
    """A session's connection, which notices when the driver's own is taken from it."""

    @property
    def connection(self) -> PoolProxiedConnection:
        TransactionState.of(self).doubt = "driver_access"
        return super().connection

    @property
    def info(self) -> Any:
        return pooled(self).info
