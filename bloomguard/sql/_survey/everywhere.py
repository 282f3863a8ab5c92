"""A survey of every engine in many processes, which `bloomguard survey` runs."""

import functools
import os
from pathlib import Path

from sqlalchemy import Engine

from bloomguard._runtime.catching import or_none
from bloomguard.sql._sqlalchemy.observing import observe, observer_of
from bloomguard.sql._survey.book_files import FileBook, read_books
from bloomguard.sql._survey.recorder import Recorder
from bloomguard.sql._survey.report import SurveyReport
from bloomguard.sql._survey.summary import summarise
from bloomguard.sql._survey.tally import Tally, Totals

_MOST_APART = 8  # databases of one dialect; more are taken for a test suite's copies of one

_book_in = functools.cache(FileBook)


def watch(engine: Engine, directory: str) -> None:
    """Count a new engine's lookups for as long as it lives. The command's processes call this."""
    if not observer_of(engine.dialect):
        or_none(_watch, engine, directory)


def reports(directory: Path, seconds: float) -> dict[str, SurveyReport]:
    """By database, with the one that took the most query time first."""
    books = list(read_books(directory))
    used = {s[0] for entries, counters in books for s, _, at, _ in entries if at and counters[at]}
    names, totals = _shown_names(used), Totals()
    for process, (entries, counters) in enumerate(books):
        renamed = [
            ((names[subject[0]], *subject[1:]), name, place, fact)
            for subject, name, place, fact in entries
            if subject[0] in used
        ]
        totals.add(renamed, counters, process)
    found = {name: summarise(totals.under(name), seconds) for name in sorted({*names.values()})}
    return dict(sorted(found.items(), key=lambda item: -item[1].query_seconds))


def _watch(engine: Engine, directory: str) -> None:
    tally = Tally(_book_in(directory), _database_name(engine))
    observe(engine.dialect, Recorder(engine, tally, is_unattended=True))


def _database_name(engine: Engine) -> str:
    """Its URL without the driver, and without any part that could hold a password."""
    url, dialect = engine.url, engine.dialect.name
    if dialect == "sqlite":
        is_in_memory = ":memory:" in (url.database or ":memory:")
        path = (url.database or "").removeprefix("file:")
        return "sqlite://" if is_in_memory else f"sqlite:///{os.path.abspath(path)}"
    host, port = url.host or url.query.get("host", ""), url.port or url.query.get("port")
    place = f"{host}{f':{port}' if port else ''}/{url.database or ''}"
    return f"{dialect}://{place.rpartition('@')[2]}"


def _shown_names(databases: set[str]) -> dict[str, str]:
    by_dialect: dict[str, list[str]] = {}
    for name in databases:
        by_dialect.setdefault(name.partition(":")[0], []).append(name)
    return {
        name: name if len(names) <= _MOST_APART else f"{len(names):,} {dialect} databases"
        for dialect, names in by_dialect.items()
        for name in names
    }
