"""Raises an exception at a chosen line of bloomguard's, as a signal handler might."""

import contextlib
import os
import sys

import bloomguard

_PACKAGE = os.path.dirname(bloomguard.__file__)


class TimeIsUp(Exception):
    """Like Celery's SoftTimeLimitExceeded."""


class Interruption:
    has_come = False
    where = None


@contextlib.contextmanager
def interrupted_at(line_count, error=TimeIsUp):
    """Raises `error` before the package's line of that number, counted as this thread runs them."""
    interruption, lines = Interruption(), iter(range(line_count))

    def on_line(frame, event, argument):
        if event == "line" and next(lines, None) is None:
            interruption.has_come = True
            interruption.where = f"{frame.f_code.co_filename}:{frame.f_lineno}"
            raise error  # which also ends the tracing
        return on_line

    def on_call(frame, event, argument):
        return on_line if frame.f_code.co_filename.startswith(_PACKAGE) else None

    earlier = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield interruption
    finally:
        sys.settrace(earlier)
