"""What a survey found, as data and as text."""

import io
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

_WIDTH = 100


@dataclass(frozen=True, kw_only=True)
class KeyReport:
    """One key that was looked up by equality."""

    lookups: int
    misses: int  # lookups that gave no row
    seconds: float  # that the database took over the lookups
    skippable: int  # misses that a guard would have answered from memory
    reasons: Mapping[str, int]  # the other lookups, by why they need the database
    commits: int  # of this engine, that could add a key
    rows: int | None  # None if the table could not be counted
    nbytes: int | None  # the filter's likely size, in each process
    pays: bool
    advice: str
    options: Mapping[str, float]  # for its Guard, where the defaults do not suit it

    @property
    def skippable_share(self) -> float:
        return self.skippable / self.lookups


@dataclass(frozen=True, kw_only=True)
class SurveyReport:
    """`print` it for a table and advice."""

    seconds: float  # that the survey ran
    keys: Mapping[str, KeyReport]  # by filter name, the most skippable first
    other_selects: int  # in which no key was recognised
    code: str  # the lines to paste, or "" if nothing would pay

    def __str__(self) -> str:
        lookups = sum(key.lookups for key in self.keys.values())
        heading = (
            f"In {self.seconds:,.1f} s: {lookups:,} lookups by key, "
            f"and {self.other_selects:,} other SELECTs."
        )
        if not self.keys:
            return f"{heading}\n\nNothing would pay: no key was looked up by equality."
        advice = "\n".join(self._advice())
        ending = f"Worth guarding:\n\n{self.code}" if self.code else "Nothing would pay."
        return "\n\n".join([heading, self._table(), advice, ending])

    def _advice(self) -> Iterator[str]:
        for name, key in self.keys.items():
            line = f"{name} {'would' if key.pays else 'would not'} pay: {key.advice}."
            yield textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_long_words=False)

    def _table(self) -> str:
        # Imported late: an application that only guards should not pay for it.
        from rich.console import Console
        from rich.filesize import decimal
        from rich.table import Column, Table

        figures = ["lookups", "misses", "time", "skippable", "commits", "filter"]
        right = [Column(heading, justify="right") for heading in figures]
        table = Table("key", *right, "the rest", box=None, pad_edge=False)
        for name, key in self.keys.items():
            table.add_row(
                name,
                f"{key.lookups:,}",
                f"{key.misses:,}",
                f"{key.seconds:,.3f} s",
                f"{key.skippable_share:.0%}",
                f"{key.commits:,}",
                "?" if key.nbytes is None else decimal(key.nbytes),
                ", ".join(f"{reason} {count:,}" for reason, count in key.reasons.items()),
            )
        text = io.StringIO()
        plain = {"markup": False, "emoji": False, "force_terminal": False, "force_jupyter": False}
        Console(file=text, width=1000, **plain).print(table)  # type: ignore[arg-type]
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
