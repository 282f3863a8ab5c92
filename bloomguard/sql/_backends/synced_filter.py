"""A filter in memory, with the place in the database's log up to which it is complete."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard.filter._base import random_seed
from bloomguard.filter._bloom import BloomFilter
from bloomguard.filter._memory import zeroed_bits
from bloomguard.sql._backends.key_spec import KeySpec

Keys = Sequence[str | bytes]


@dataclass(eq=False, slots=True)
class SyncedFilter:
    """Holds every key committed up to `position`, and not deleted before its scan."""

    spec: KeySpec
    bloom: BloomFilter
    kinds: tuple[str, ...]  # of the columns, by the catalog
    position: Any  # the backend's own; moved only after the keys before it were added
    keys: int = 0
    backlog: int = 0
    saved: bool = False  # whether the database has this filter
    may_be_shadowed: bool = False  # the table's name could mean another table to the application
    behind: bool = False  # it must catch up before it answers again
    superseded: bool = False  # another filter has been saved, which may be a better one
    is_due: bool = False  # a new scan is wanted, to take its place
    polled_at: float = 0.0  # when the last poll that succeeded was sent
    adopted_at: float = field(default_factory=time.monotonic)
    trust: tuple[float, int | None] = (0.0, None)  # until when, and the engine's commit mark

    def add_logged(self, keys: Keys) -> None:
        if keys:
            self.bloom.update(keys)
            self.keys += len(keys)
            self.backlog += len(keys)


def empty_filter(policy: SizingPolicy, spec: KeySpec, keys: int) -> BloomFilter:
    shape = policy.shape(spec.name, keys)
    return BloomFilter._over(shape, random_seed(), zeroed_bits(shape.nbytes))


def parse_saved(data: Any) -> BloomFilter | None:
    try:
        return BloomFilter.from_bytes(data) if data else None
    except FilterFileError:
        return None
