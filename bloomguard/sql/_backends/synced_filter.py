"""A filter in memory, with the place in the database's log up to which it is complete."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import FilterFileError
from bloomguard._runtime.clock import Lease
from bloomguard.filter._base import random_seed
from bloomguard.filter._bloom import BloomFilter
from bloomguard.filter._memory import zeroed_bits
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec

Keys = Sequence[str | bytes]


@dataclass(eq=False, slots=True)
class SyncedFilter:
    """Holds every key committed up to `position`, and not deleted before its scan."""

    spec: KeySpec
    bloom: BloomFilter
    kinds: Kinds  # of the columns, by the catalog
    position: Any  # the log's own; moved only after the keys before it were added
    keys: int = 0
    backlog: int = 0
    saved: bool = False  # whether the database has this filter
    may_be_shadowed: bool = False  # the table's name could mean another table to the application
    behind: bool = False  # it must catch up before it answers again
    superseded: bool = False  # another filter has been saved, which may be a better one
    is_due: bool = False  # a new scan is wanted, to take its place
    identity: object = None  # of the table or file that it describes, for `Database.vet`
    adopted_tick: int = 0  # see clock.tick
    polled_tick: int = 0  # when the last poll that succeeded was sent
    confirmed_at: float = 0.0  # the later of those two, by the clock
    # While it lasts, and the engine's commit mark is this, the filter needs no poll.
    trust: tuple[Lease, int | None] | None = None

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
