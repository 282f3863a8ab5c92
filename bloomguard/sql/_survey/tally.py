"""All that a survey keeps about one key."""

import collections
from dataclasses import dataclass, field

from sqlalchemy import Table

from bloomguard.sql._backends.key_spec import KeySpec, column_in
from bloomguard.sql._survey.statements import Parts

# A miss may be due to them, and not to the key's absence. Only then would a guard not skip it.
OTHER_CONDITIONS = "other_conditions"
UNKNOWN_CONNECTION = "unknown_connection"


@dataclass(eq=False, slots=True)
class Tally:
    spec: KeySpec
    parts: Parts
    kinds: tuple[str, ...]  # by the model; "" where only the database could judge a value
    lookups: int = 0
    seconds: float = 0.0
    found: int = 0
    skippable: int = 0
    beside_writes: int = 0  # skippable, but the first after a write, or the last before an insert
    doubts: dict[str, int] = field(default_factory=lambda: collections.defaultdict(int))

    @property
    def table(self) -> Table:
        return column_in(self.parts[0]).table
