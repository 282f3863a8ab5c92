"""Waiting until a guard is ready."""

import time
from collections.abc import Callable, Iterator

_FIRST_PAUSE = 0.002
_LONGEST_PAUSE = 0.02


def pauses(timeout: float | None) -> Iterator[float]:
    """The seconds to sleep before each look, starting with none, until `timeout` has passed."""
    started, pause = time.monotonic(), _FIRST_PAUSE
    yield 0.0
    while timeout is None or time.monotonic() - started < timeout:
        yield pause
        pause = min(2 * pause, _LONGEST_PAUSE)


def wait_until(look: Callable[[], bool | None], timeout: float | None) -> bool:
    """`look` gives True when ready, False when waiting cannot help, and otherwise None."""
    for pause in pauses(timeout):
        time.sleep(pause)
        if (outcome := look()) is not None:
            return outcome
    return False
