"""Polls PostgreSQL."""

from sqlalchemy import Connection

from bloomguard.sql._backends.polling import Poller
from bloomguard.sql._backends.postgresql.channels import open_channel
from bloomguard.sql._backends.synced_filter import SyncedFilter

_TRUSTED_SHARE = 0.97  # of a window: the two clocks need not run at the same speed


class PostgresPoller(Poller):
    def __init__(self, connection: Connection, *, with_time_limit: bool = False) -> None:
        self._channel = open_channel(connection, with_time_limit=with_time_limit)

    def poll(self, synced: SyncedFilter, window: float) -> float:
        quiet: int = synced.position.log.poll(self._channel, synced, round(window * 1e6))
        return quiet / 1e6 * _TRUSTED_SHARE

    def close(self) -> None:
        self._channel.close()
