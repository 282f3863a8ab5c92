"""How large a guard's filter is, and when to build a new one."""

import math
import numbers
import warnings
from dataclasses import dataclass

from bloomguard._common.reports import LookupCounts
from bloomguard.filter._sizing import BLOCK_BYTES, Shape, check_error_rate, shape_for, shape_within

_ROOM_TO_GROW = 1.5
_MIN_CAPACITY = 1024
_FALSE_POSITIVES_TO_JUDGE = 50
_FALSE_POSITIVES_REMEMBERED = 200


def _capacity_for(keys: int) -> int:
    return max(_MIN_CAPACITY, int(keys * _ROOM_TO_GROW))


@dataclass(frozen=True)
class SizingPolicy:
    """A guard's sizing options."""

    error_rate: float
    memory_limit: int | None = None  # bytes for each filter

    def __post_init__(self) -> None:
        check_error_rate(self.error_rate)
        limit = self.memory_limit
        if limit is None:
            return
        if not isinstance(limit, numbers.Real) or not math.isfinite(limit):
            raise ValueError(
                f"memory_limit must be a number of bytes, such as 1_000_000, not {limit!r}"
            )
        if limit < BLOCK_BYTES:
            raise ValueError(f"memory_limit must be at least {BLOCK_BYTES} bytes, not {limit!r}")
        object.__setattr__(self, "memory_limit", int(limit))  # 1e6 is a float

    def has_room_for(self, keys: int) -> bool:
        """Whether a filter for that many keeps its error rate within the memory limit."""
        shape = shape_for(_capacity_for(keys), self.error_rate)
        return self.memory_limit is None or shape.nbytes <= self.memory_limit

    def shape(self, name: str, keys: int) -> Shape:
        """The shape of a filter for a store that now has `keys` keys."""
        capacity = _capacity_for(keys)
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


class SpoilageCheck:
    """Tells when growth or deletes have cost one filter its error rate.

    Deletes are not tracked: they show as lookups that pass the filter and find nothing.
    """

    def __init__(self) -> None:
        self._skipped_before = self._false_positives_before = 0

    def restart(self, counts: LookupCounts) -> None:
        """Judge by later lookups only, as for a new filter."""
        self._skipped_before = counts.called_absent
        self._false_positives_before = counts.false_positives

    def false_positives(self, counts: LookupCounts) -> int:
        """Those since the last restart."""
        return counts.false_positives - self._false_positives_before

    def is_spoiled(self, shape: Shape, keys: int, counts: LookupCounts) -> bool:
        skipped = counts.called_absent - self._skipped_before
        false_positives = self.false_positives(counts)
        allowed = 2 * shape.error_rate * (skipped + false_positives)
        if keys > shape.capacity or false_positives > max(allowed, _FALSE_POSITIVES_TO_JUDGE):
            return True
        if skipped * shape.error_rate > _FALSE_POSITIVES_REMEMBERED:
            self.restart(counts)  # so that old lookups do not mask what later deletes spoil
        return False
