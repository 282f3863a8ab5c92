"""All that a survey keeps: counters and notes, each about a subject. None holds a key's value."""

import collections
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from bloomguard._runtime.process import SAME_PROCESS, notice_fork
from bloomguard._runtime.threads import RLock

# A database's name, and then what the counters are about, as in ("app", "key", "users.email").
Subject: TypeAlias = tuple[str, ...]
# A subject, a name, and either the place of its counter or its note.
Entry: TypeAlias = tuple[Subject, str, int | None, Any]


class Book:
    """One process's counters and notes, in memory."""

    def __init__(self) -> None:
        self.values: Any = []  # the counters, by their places
        self._entries: dict[tuple[Subject, str], Entry] = {}
        self._writing = RLock()

    def place_of(self, subject: Subject, name: str) -> int:
        with self._writing:
            if (subject, name) not in self._entries:
                self._enter((subject, name, self._new_place(), None))
            return self._entries[subject, name][2] or 0

    def note(self, subject: Subject, name: str, fact: object) -> None:
        """The fact must be fit for JSON. It replaces an earlier one of that name."""
        with self._writing:
            if self._entries.get((subject, name)) != (entry := (subject, name, None, fact)):
                self._enter(entry)

    def totals(self) -> "Totals":
        totals = Totals()
        with self._writing:
            totals.add(self._entries.values(), self.values)
        return totals

    def _new_place(self) -> int:
        self.values.append(0.0)
        return len(self.values) - 1

    def _enter(self, entry: Entry) -> None:
        self._entries[entry[:2]] = entry


class Tally:
    """One subject's part of a book."""

    __slots__ = ("_book", "_places", "_subject")

    def __init__(self, book: Book, *subject: str) -> None:
        self._book, self._subject = book, subject
        self._places: dict[str, int] = {}

    def add(self, name: str, amount: float = 1) -> None:
        if not SAME_PROCESS[0]:
            notice_fork()
        if (place := self._places.get(name)) is None:
            place = self._places[name] = self._book.place_of(self._subject, name)
        self._book.values[place] += amount

    def add_time(self, count: str, time: str, seconds: float) -> None:
        """Add 1 to one counter and the seconds to another, in half the time of two calls."""
        places, values = self._places, self._book.values
        if SAME_PROCESS[0] and count in places and time in places:
            values[places[count]] += 1
            values[places[time]] += seconds
        else:
            self.add(count)
            self.add(time, seconds)

    def note(self, name: str, fact: object) -> None:
        notice_fork()
        self._book.note(self._subject, name, fact)

    def about(self, *more: str) -> "Tally":
        return Tally(self._book, *self._subject, *more)


@dataclass
class Total:
    """One subject's counters and notes, from every process."""

    counts: dict[str, float] = field(default_factory=lambda: collections.defaultdict(float))
    notes: dict[str, Any] = field(default_factory=dict)
    processes: set[int] = field(default_factory=set)  # that counted something

    def include(self, other: "Total") -> None:
        self.processes |= other.processes
        for name, amount in other.counts.items():
            self.counts[name] += amount


class Totals(collections.defaultdict[Subject, Total]):
    def __init__(self) -> None:
        super().__init__(Total)

    def add(self, entries: Iterable[Entry], values: Any, process: int = 0) -> None:
        """Add one process's book."""
        for subject, name, place, fact in entries:
            if place is None:
                self[subject].notes[name] = fact
            elif amount := values[place]:
                self[subject].counts[name] += amount
                self[subject].processes.add(process)

    def under(self, *start: str) -> "Totals":
        """Those whose subjects start so, by the rest of their subjects."""
        found = Totals()
        found.update((s[len(start) :], t) for s, t in self.items() if s[: len(start)] == start)
        return found
