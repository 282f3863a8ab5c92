"""How large a guard's filter is, and when to build a new one."""

import time
import warnings
from dataclasses import dataclass

from bloomguard.filter._sizing import BLOCK_BYTES, Shape, check_error_rate, shape_for, shape_within

_ROOM_TO_GROW = 1.5
_MIN_CAPACITY = 1024
_FALSE_POSITIVES_TO_JUDGE = 50


@dataclass(frozen=True)
class Policy:
    """A guard's sizing options."""

    error_rate: float
    memory_limit: int | None = None  # bytes for each filter

    def __post_init__(self) -> None:
        check_error_rate(self.error_rate)
        limit = self.memory_limit
        if limit is not None and (not isinstance(limit, int) or limit < BLOCK_BYTES):
            raise ValueError(f"memory_limit must be at least {BLOCK_BYTES} bytes, not {limit!r}")

    def shape(self, name: str, keys: int) -> Shape:
        """The shape of a filter for a store that now has `keys` keys."""
        capacity = max(_MIN_CAPACITY, int(keys * _ROOM_TO_GROW))
        shape = shape_for(capacity, self.error_rate)
        if self.memory_limit is None or shape.nbytes <= self.memory_limit:
            return shape
        shape = shape_within(capacity, self.memory_limit)
        warnings.warn(
            f"memory_limit={self.memory_limit} is too small for {name}: up to "
            f"{shape.error_rate:.2%} of absent lookups will reach the store, not "
            f"{self.error_rate:.2%}. Raise memory_limit or error_rate.",
            RuntimeWarning,
            stacklevel=2,
        )
        return shape


def is_spoiled(shape: Shape, keys: int, skipped: int, false_positives: int) -> bool:
    """Whether growth or deletes have cost a filter its rate, given the counts since its build.

    Deletes are not tracked: they show as lookups that pass the filter and find nothing.
    """
    if keys > shape.capacity:
        return True
    allowed = 2 * shape.error_rate * (skipped + false_positives)
    return false_positives > max(allowed, _FALSE_POSITIVES_TO_JUDGE)


class Backoff:
    """Spaces out work that keeps being needed: each pause is twice the last."""

    def __init__(self, first: float = 0.05, longest: float = 30.0) -> None:
        self._first = self._pause = first
        self._longest = longest
        self._not_before = 0.0

    def remaining(self) -> float:
        """Seconds until the work may run again."""
        return max(0.0, self._not_before - time.monotonic())

    def note_attempt(self, took: float = 0.0) -> None:
        """Start a pause. It is never shorter than the work, which so gets half a core at most."""
        now = time.monotonic()
        if now - self._not_before > self._pause:  # not needed for a while: forget the past
            self._pause = self._first
        self._not_before = now + max(self._pause, took)
        self._pause = min(self._pause * 2, self._longest)
