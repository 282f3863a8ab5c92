"""Turns a survey's counts into its report, with the code to paste."""

import copy
import keyword
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import Column, ColumnElement, Engine

from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.binding import Binding
from bloomguard.sql._backends.key_spec import column_in
from bloomguard.sql._sqlalchemy.observing import mapped_name
from bloomguard.sql._survey.advice import Advice, Circumstances, advise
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
    reports = {}
    for tally in tallies:
        given = Circumstances(
            seconds=seconds,
            commits=recorder.commits.of(tally.spec),
            all_commits=recorder.commits.total,
            rows=facts.rows.get(tally.table),
            has_quiet_windows=bool(backend and backend.has_quiet_windows),
            has_triggers=bool(backend and backend.needs_triggers),
        )
        if why := refusal or _refusal(tally, facts, recorder.binding):
            tally.doubts["unguardable"], tally.skippable = tally.skippable, 0
            advice = Advice(False, why)
        else:
            advice = advise(tally, given)
        reports[tally] = _key_report(tally, given.commits, given.rows, advice)
    tallies.sort(key=lambda tally: (-tally.skippable, -tally.lookups))
    paying = {tally: reports[tally].options for tally in tallies if reports[tally].pays}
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
    for part in tally.parts:
        column = column_in(part)
        if not (binding.can_guard if part is column else binding.can_guard_lowered)(column.type):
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
        options=advice.options,
    )


def _code(
    options: dict[Tally, Mapping[str, float]], attached: Sequence[str], *, is_async: bool
) -> Iterator[str]:
    """One guard for each setting. There are two at most: the default, and a long window."""
    by_setting: dict[tuple[str, ...], list[str]] = {}
    for tally, chosen in options.items():
        setting = tuple(f"{name}={value}" for name, value in chosen.items())
        by_setting.setdefault(setting, []).append(_key_code(tally))
    for name, setting in zip(["guard", "quiet_guard"], sorted(by_setting), strict=False):
        arguments = ["engine", *by_setting[setting], *setting]
        yield f"{name} = {'Async' * is_async}Guard({', '.join(arguments)})"
        if "triggers=False" not in setting:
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
