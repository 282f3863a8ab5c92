"""Tells a failure of our own work from an exception that the application must see."""

from types import TracebackType
from typing import Self

import lmdb

from bloomguard._errors import BloomguardError


class BusyError(BloomguardError):
    """Another thread or process kept a lock for longer than we were willing to wait."""


class Attempt:
    """A `with` block whose failure is kept in `error` instead of being raised.

    A signal handler can raise anywhere, and timeouts often raise TimeoutError. So an OSError is
    a failure only if it has an errno, and `except Exception` is never right on a program's thread.
    """

    error: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        is_ours = isinstance(error, BloomguardError | lmdb.Error | MemoryError | RuntimeWarning)
        if error and (is_ours or (isinstance(error, OSError) and error.errno is not None)):
            # A traceback's frames would keep the store and its transactions open.
            error.__traceback__ = error.__context__ = error.__cause__ = None
            self.error = error
        return self.error is not None
