"""A time limit for a blocking driver's call, without handing the call to another thread."""

import contextlib
import os
import socket
import time

from bloomguard._common.worker import Worker
from bloomguard.sql._backends.polling import POLL_TIMEOUT

_worker = Worker("bloomguard-watchdog")


class Watchdog:
    """Shuts a socket down if a `with` block overruns. The block then raises TimeoutError."""

    def __init__(self, descriptor: int) -> None:
        # A copy, because the driver may close its own, whose number is then used again.
        self._socket = socket.socket(fileno=os.dup(descriptor))
        self._deadline: float | None = None
        self._has_bitten = False
        self._task = _worker.add(self._check)

    def __enter__(self) -> None:
        self._deadline = time.monotonic() + POLL_TIMEOUT
        self._task.wake(POLL_TIMEOUT)  # costs nothing while an earlier check is still to come

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._deadline = None
        if self._has_bitten and kind and issubclass(kind, Exception):
            raise TimeoutError

    def close(self) -> None:
        self._socket.close()

    def _check(self) -> float | None:
        if (deadline := self._deadline) is None:
            return None
        if (left := deadline - time.monotonic()) > 0:
            return left
        self._has_bitten = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        return None
