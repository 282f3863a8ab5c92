"""Checks filters against a scan of their store."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from bloomguard._common.reports import VerifyReport
from bloomguard.filter._bloom import BloomFilter

K = TypeVar("K", bound=str | bytes)


class Comparison(NamedTuple):
    checked: int
    missing: int


def compare(
    bloom: BloomFilter,
    chunks: Iterable[Sequence[K]],
    confirm: Callable[[list[K]], int | None],
    report: Callable[[int], None],
) -> Comparison | None:
    """Probe every stored key. None if the filter stopped answering before any was missing.

    Writers carry on meanwhile, so a key that the filter lacks is only a suspect. `confirm` says
    how many of a chunk's suspects are really missing, or None if the filter is no longer in use.
    """
    checked = missing = 0
    for keys in chunks:
        found = bloom.contains_many(keys)
        if not all(found):
            confirmed = confirm([key for key, has in zip(keys, found, strict=True) if not has])
            if confirmed is None:
                return Comparison(checked, missing) if missing else None
            missing += confirmed
        checked += len(keys)
        report(checked)
    return Comparison(checked, missing)


def verify_report(comparisons: Mapping[str, Comparison | None]) -> VerifyReport:
    """By filter name, with None for a filter that is not in use."""
    made = {name: one for name, one in comparisons.items() if one is not None}
    return VerifyReport(
        checked={name: one.checked for name, one in made.items()},
        missing={name: one.missing for name, one in made.items()},
        unused=tuple(name for name in comparisons if name not in made),
    )
