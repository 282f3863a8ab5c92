"""Turns a survey's counts into its report, with the code to paste."""

import copy
import keyword
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Column, ColumnElement, Engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import column_in
from bloomguard.sql._sqlalchemy.observing import mapped_name
from bloomguard.sql._survey.advice import Advice, advise
from bloomguard.sql._survey.recorder import Recorder
from bloomguard.sql._survey.report import KeyReport, SurveyReport
from bloomguard.sql._survey.tables import TableFacts, ask_database
from bloomguard.sql._survey.tally import Tally

_USUAL_SIZING = SizingPolicy(0.01)


def summarise(
    recorder: Recorder,
    seconds: float,
    engine: Engine,
    backend: type[Backend] | None,
    refusal: str | None,
    attached: Sequence[str],
) -> SurveyReport:
    """`refusal` says why there is no backend for this engine. `attached` is for the code."""
    tallies = [_frozen(tally) for tally in list(recorder.tallies.values()) if tally.lookups]
    facts = ask_database(engine, backend, [(t.spec, t.table) for t in tallies])
    has_quiet_windows = bool(backend and backend.has_quiet_windows)
    reports = {}
    for tally in tallies:
        commits = recorder.commits.of(tally.spec)
        if why := refusal or _refusal(tally, facts, recorder.binding):
            tally.doubts["unguardable"], tally.skippable = tally.skippable, 0
            advice = Advice(False, why)
        else:
            advice = advise(tally, commits, seconds, has_quiet_windows=has_quiet_windows)
        reports[tally] = _key_report(tally, commits, facts.rows.get(tally.table), advice)
    tallies.sort(key=lambda tally: (-tally.skippable, -tally.lookups))
    paying = {tally: reports[tally].quiet_window for tally in tallies if reports[tally].pays}
    return SurveyReport(
        seconds=seconds,
        keys={tally.spec.name: reports[tally] for tally in tallies},
        other_selects=recorder.other_selects.lookups,
        code="\n".join(_code(paying, attached, is_async=engine.dialect.is_async)),
    )


def _frozen(tally: Tally) -> Tally:
    """Other threads may be counting. A lookup is counted before its outcome, so read it last."""
    frozen = copy.copy(tally)
    frozen.doubts = dict(tally.doubts)
    frozen.lookups = tally.lookups
    return frozen


def _refusal(tally: Tally, facts: TableFacts, binding: Binding) -> str | None:
    if tally.spec in facts.refusals:
        return facts.refusals[tally.spec]
    for column in map(column_in, tally.parts):
        if not binding.can_guard(column.type):
            why = f"the type of {column.name} is {type(column.type).__name__}"
            return str(tally.spec.refused(f"{why}, which a guard does not take"))
    return None


def _key_report(tally: Tally, commits: int, rows: int | None, advice: Advice) -> KeyReport:
    misses = tally.skippable + sum(tally.doubts.values())
    rest = {"found": tally.found, **tally.doubts, "unread": tally.lookups - tally.found - misses}
    return KeyReport(
        lookups=tally.lookups,
        misses=misses,
        seconds=tally.seconds,
        skippable=tally.skippable,
        reasons={why: rest[why] for why in sorted(rest, key=lambda why: -rest[why]) if rest[why]},
        commits=commits,
        rows=rows,
        nbytes=None if rows is None else _USUAL_SIZING.shape(tally.spec.name, rows).nbytes,
        pays=advice.pays,
        advice=advice.why,
        quiet_window=advice.quiet_window,
    )


def _code(
    windows: dict[Tally, float | None], attached: Sequence[str], *, is_async: bool
) -> Iterator[str]:
    """One guard for each setting."""
    settings = sorted(set(windows.values()), key=bool)
    for window in settings:
        name = "guard" if window == settings[0] else "quiet_guard"
        keys = [_key_code(tally) for tally in windows if windows[tally] == window]
        arguments = ["engine", *keys, *([f"quiet_window={window}"] if window else [])]
        yield f"{name} = {'Async' * is_async}Guard({', '.join(arguments)})"
        yield f"{'await ' * is_async}{name}.install()"
        yield from (f"{name}.attach({what})" for what in attached)


def _key_code(tally: Tally) -> str:
    names = ", ".join(map(_part_code, tally.parts))
    return f"({names})" if len(tally.parts) > 1 else names


def _part_code(part: ColumnElement[Any]) -> str:
    code = _column_code(column_in(part))
    return code if isinstance(part, Column) else f"func.lower({code})"


def _column_code(column: Column[Any]) -> str:
    names = (column.table.key, column.key)
    if all(name.isidentifier() and not keyword.iskeyword(name) for name in names):
        return mapped_name(column) or "{}.c.{}".format(*names)
    return mapped_name(column) or "metadata.tables[{!r}].c[{!r}]".format(*names)
