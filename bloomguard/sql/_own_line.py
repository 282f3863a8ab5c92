"""The guard's connection for polls."""

import contextlib

from bloomguard.sql._feeds.base import Behind, Busy, Feed, Line, Lost, Replica


class OwnLine:
    """Opened on demand, and again after a failure."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._line: Line | None = None
        self._closing = contextlib.ExitStack()

    def poll(self, replica: Replica, window: float) -> float:
        try:
            if self._line:
                try:
                    return self._line.poll(replica, window)
                except (Lost, Behind, Busy):
                    raise
                except Exception:  # as when the server has closed an idle connection
                    self.close()
            connection = self._closing.enter_context(self._feed.connections.open())
            self._line = self._feed.line(connection)
            return self._line.poll(replica, window)
        except (Lost, Behind, Busy):
            raise
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._line = None
        self._closing.close()
