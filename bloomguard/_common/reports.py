"""What every guard tells about itself: statistics, verification, progress and log lines."""

import collections
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from bloomguard._runtime.logs import logger
from bloomguard.filter._sizing import Shape, expected_rate

State = Literal["ready", "building", "stale", "off", "closed"]
"""What a filter is doing. `FilterStats.detail` explains any state but "ready"."""

AUDIT = "audit"  # the reason for a lookup that could have been skipped

Progress = Callable[[str, int, int | None], None]
"""A function that a scan calls with the filter's name, the keys done, and the total if known."""


@dataclass(frozen=True, kw_only=True)
class FilterStats:
    """One filter's state and counters, from `stats()`. The counters are this process's own.

    state: "ready" if the filter answers, "building" if it has yet to be loaded or built, "stale" if
        something has stopped it, "off" if the guard is disabled, or "closed".
    detail: why the filter is not answering, and what mends that. It also tells of a SQL filter that
        is resting because lookups keep finding rows, or asleep because none has missed lately.
    keys: how many keys the filter holds. Deleted keys count until the next rebuild.
    nbytes: the memory that it takes.
    expected_rate: the share of absent keys that it should let through, given how full it is.
    backlog: in SQL, how many keys have been logged since the filter was saved.
    skipped: the lookups that were answered from memory.
    passed: the lookups for which the filter said "maybe", so that the store answered.
    false_positives: those of `passed` that found nothing. In SQL this counts only lookups by the
        key alone, since with other conditions an empty result does not show that it is absent.
    bypassed: the lookups that were left to the store, by reason.
    wrong_absents: in SQL, how often an audit found a row that the filter should have held.
    """

    state: State
    detail: str = ""
    keys: int = 0
    nbytes: int = 0
    expected_rate: float = 0.0
    backlog: int = 0
    skipped: int = 0
    passed: int = 0
    false_positives: int = 0
    bypassed: Mapping[str, int] = field(default_factory=dict)
    wrong_absents: int = 0

    @property
    def observed_rate(self) -> float:
        """The share of absent lookups that the filter failed to skip."""
        absent = self.skipped + self.bypassed.get(AUDIT, 0) + self.false_positives
        return self.false_positives / absent if absent else 0.0


@dataclass(slots=True)
class LookupCounts:
    """What became of one filter's lookups in this process. FilterStats explains the fields."""

    skipped: int = 0
    passed: int = 0
    false_positives: int = 0
    bypassed: dict[str, int] = field(default_factory=lambda: collections.defaultdict(int))
    wrong_absents: int = 0

    @property
    def called_absent(self) -> int:
        return self.skipped + self.bypassed.get(AUDIT, 0)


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
        bypassed={str(reason): count for reason, count in list(counts.bypassed.items()) if count},
        wrong_absents=counts.wrong_absents,
    )


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """What `verify()` found. It is true if no stored key is missing from a filter in use."""

    checked: Mapping[str, int]  # how many stored keys were checked, by the filter's name
    missing: Mapping[str, int]  # how many of those the filter calls absent
    unused: tuple[str, ...] = ()  # filters that are not answering, so cannot be wrong

    def __bool__(self) -> bool:
        return not any(self.missing.values())


class StatusLog:
    """Logs one line when a filter cannot answer, and one when it can again."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._stopped = self.has_answered = False

    def stopped(self, why: str) -> None:
        """`why` must carry no key and no password."""
        if not self._stopped:
            self._stopped = True
            what = "stopped answering" if self.has_answered else "is not answering yet"
            logger.warning("%s %s: %s", self._name, what, why)

    def answering(self, why: str) -> None:
        if self._stopped:
            self._stopped = False
            what = "resumed" if self.has_answered else "started"
            logger.info("%s %s answering: %s", self._name, what, why)
        self.has_answered = True
