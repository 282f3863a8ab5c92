"""Remembers that some of an engine's connections may not be set up as the guard's own are."""

import weakref

from sqlalchemy import Connection

from bloomguard.sql._sqlalchemy.connections import pool_info

_DIFFERENCE = "bloomguard_difference"  # in a pool entry's info, which goes with its connection


class Difference:
    """Marks a pooled connection that has run SET or made a temporary table, or a replaced file."""

    def __init__(self) -> None:
        self.harmless_to: set[object] = set()  # keys, for which the server has said so
        self.may_move_names = False  # to another schema, so that a write's table is unknown


class Differences(set[weakref.ref[Difference]]):
    """Each counts for as long as it lives. Usually there are none, which is quick to test."""

    def note(self, difference: Difference) -> None:
        self.add(weakref.ref(difference, self.discard))

    def mark(self, connection: Connection, *, may_move_names: bool) -> None:
        if (info := pool_info(connection)) is not None:
            difference = info.setdefault(_DIFFERENCE, Difference())
            difference.harmless_to.clear()
            difference.may_move_names |= may_move_names
            self.note(difference)

    def concern(self, key: object) -> bool:
        return any((one := ref()) and key not in one.harmless_to for ref in list(self))


def difference_of(connection: Connection) -> Difference | None:
    """If a statement may have changed what the connection's later transactions see."""
    return (pool_info(connection) or {}).get(_DIFFERENCE)
