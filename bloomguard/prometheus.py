"""Prometheus metrics: `REGISTRY.register(GuardCollector(guard))`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bloomguard._common.protocol import BaseGuard
from bloomguard._common.reports import State

if TYPE_CHECKING:  # a user of LMDB need not import SQLAlchemy
    from bloomguard.sql import AsyncGuard

__all__ = ["GuardCollector"]

# The metric's name, the field of FilterStats, and its help.
_GAUGES = [
    ("keys", "keys", "Keys in the filter, deleted ones included."),
    ("size_bytes", "nbytes", "Memory that the filter takes."),
    ("expected_rate", "expected_rate", "False-positive rate for the keys that it holds."),
    ("log_backlog", "backlog", "Keys in the log since the filter was saved."),
]
_COUNTERS = [
    ("lookups_skipped", "skipped", "Lookups answered from memory."),
    ("lookups_passed", "passed", "Lookups that the filter passed to the store."),
    ("false_positives", "false_positives", "Passed lookups that found nothing."),
    ("wrong_absents", "wrong_absents", "Rows that an audit found and the filter lacked."),
]


class GuardCollector(Collector):
    """A Prometheus collector that reads its guards' `stats()` at each scrape.

    Give it one guard, as `GuardCollector(guard)`, or name several, as
    `GuardCollector(accounts=guard, cache=env.guard)`. Every metric has the label `guard`, which is
    that name or "default", and the label `filter`. The counters are this process's own.
    """

    def __init__(
        self, guard: "BaseGuard | AsyncGuard | None" = None, /, **named: "BaseGuard | AsyncGuard"
    ) -> None:
        self._guards = {"default": guard, **named} if guard else named

    def collect(self) -> Iterator[Metric]:
        """The metrics as they are now. The registry calls this."""
        filters = [
            ([guard_name, filter_name], stats)
            for guard_name, guard in self._guards.items()
            for filter_name, stats in guard.stats().items()
        ]
        labels = ["guard", "filter"]
        for family, metrics in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for name, field, help_text in metrics:
                metric = family(f"bloomguard_{name}", help_text, labels=labels)
                for names, stats in filters:
                    metric.add_metric(names, getattr(stats, field))
                yield metric

        states = GaugeMetricFamily(
            "bloomguard_state", "1 for the filter's state.", labels=[*labels, "state"]
        )
        bypassed = CounterMetricFamily(
            "bloomguard_lookups_bypassed", "Lookups left to the store.", labels=[*labels, "reason"]
        )
        for names, stats in filters:
            for state in get_args(State):
                states.add_metric([*names, state], state == stats.state)
            for reason, count in stats.bypassed.items():
                bypassed.add_metric([*names, reason], count)
        yield from (states, bypassed)
