"""What every guard tells about itself: statistics, verification, progress and log lines."""

import collections
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from bloomguard.filter._sizing import Shape, expected_rate

logger = logging.getLogger("bloomguard")

State = Literal["ready", "building", "stale", "off", "closed"]

# Called with a filter's name, the keys done, and the total if it is known.
Progress = Callable[[str, int, int | None], None]


@dataclass(frozen=True, kw_only=True)
class FilterStats:
    """One filter at one moment. The lookup counters are this process's own."""

    state: State
    detail: str = ""  # why the filter is not answering, and what mends it
    keys: int = 0  # includes deleted keys, until a rebuild
    nbytes: int = 0
    expected_rate: float = 0.0
    backlog: int = 0  # keys in the log since the filter was saved; SQL only
    skipped: int = 0  # answered "absent" from memory
    passed: int = 0  # the filter said "maybe", so the store answered
    false_positives: int = 0  # passed, and the store did not have the key
    bypassed: Mapping[str, int] = field(default_factory=dict)  # in doubt, by reason

    @property
    def observed_rate(self) -> float:
        """The share of absent lookups that the filter failed to skip."""
        absent = self.skipped + self.false_positives
        return self.false_positives / absent if absent else 0.0


@dataclass(slots=True)
class LookupCounts:
    """What became of one filter's lookups in this process. FilterStats explains the fields."""

    skipped: int = 0
    passed: int = 0
    false_positives: int = 0
    bypassed: dict[str, int] = field(default_factory=lambda: collections.defaultdict(int))


def filter_stats(
    state: State,
    detail: str,
    counts: LookupCounts,
    shape: Shape | None = None,
    keys: int = 0,
    backlog: int = 0,
) -> FilterStats:
    """`shape` is None while there is no filter."""
    return FilterStats(
        state=state,
        detail=detail,
        keys=keys,
        nbytes=shape.nbytes if shape else 0,
        expected_rate=expected_rate(shape, keys) if shape else 0.0,
        backlog=backlog,
        skipped=counts.skipped,
        passed=counts.passed,
        false_positives=counts.false_positives,
        bypassed={reason: count for reason, count in list(counts.bypassed.items()) if count},
    )


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """The outcome of a scan. Truthy if no stored key is missing from a filter in use."""

    checked: Mapping[str, int]  # stored keys probed, by filter
    missing: Mapping[str, int]  # those of them that the filter calls absent
    unused: tuple[str, ...] = ()  # filters that are not answering, so cannot be wrong

    def __bool__(self) -> bool:
        return not any(self.missing.values())


class StatusLog:
    """Logs one line when a filter stops answering, and one when it resumes."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._stopped = False

    def stopped(self, why: str) -> None:
        """`why` must carry no key and no password."""
        if not self._stopped:
            self._stopped = True
            logger.warning("%s stopped answering: %s", self._name, why)

    def answering(self, why: str) -> None:
        if self._stopped:
            self._stopped = False
            logger.info("%s resumed answering: %s", self._name, why)
