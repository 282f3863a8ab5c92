"""What the command knows about a filter."""

from dataclasses import dataclass
from typing import Literal

from bloomguard._common.reports import FilterStats, State


@dataclass(frozen=True)
class Status:
    """Without the lookup counters, which belong to each process."""

    state: State | Literal["none", "unknown", "failed"]
    detail: str = ""
    keys: int = 0
    nbytes: int = 0
    expected_rate: float = 0.0
    backlog: int = 0

    @classmethod
    def of(cls, stats: FilterStats) -> "Status":
        figures = stats.keys, stats.nbytes, stats.expected_rate, stats.backlog
        return cls(stats.state, stats.detail, *figures)
