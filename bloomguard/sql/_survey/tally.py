"""All that a survey keeps about one key."""

import collections
from dataclasses import dataclass, field

from bloomguard.sql._backends.key_spec import KeySpec
from bloomguard.sql._survey.statements import Columns

# A miss may be due to them, and not to the key's absence. Only then would a guard not skip it.
OTHER_CONDITIONS = "other_conditions"
UNKNOWN_CONNECTION = "unknown_connection"


@dataclass(eq=False, slots=True)
class Tally:
    spec: KeySpec
    columns: Columns
    kinds: tuple[str, ...]  # by the model; "" for a type that is not known to be exact
    lookups: int = 0
    seconds: float = 0.0
    found: int = 0
    skippable: int = 0
    then_inserted: int = 0  # skippable, in a transaction that went on to insert into the table
    doubts: dict[str, int] = field(default_factory=lambda: collections.defaultdict(int))
