"""Whether a guard would pay for one key, and with which setting."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bloomguard.sql._survey.tally import OTHER_CONDITIONS, UNKNOWN_CONNECTION, Tally

# In unguarded lookups. benchmarks/survey.py holds the advice against measured workloads.
_SAVED_BY_A_SKIP = 0.4  # that needs a poll
_SAVED_WITHOUT_A_POLL = 0.65
_LOST_ON_A_LOOKUP = 0.12  # that reaches the database all the same
_LOST_ON_A_COMMIT = 0.15  # to the trigger
_GAIN_WORTH_HAVING = 0.05

_MISSES_TO_JUDGE = 20
_MISSES_A_SECOND_WORTH_HAVING = 1.0
_SLOW_LOOKUP = 0.01  # seconds; then even rare misses are worth skipping

_LONG_WINDOW = 0.25
_MISSES_A_SECOND_FOR_A_LONG_WINDOW = 12.0  # with fewer, a guard does not open it
_COMMITS_A_SECOND_FOR_A_LONG_WINDOW = 2.0  # with more, it is mostly shut

# Without triggers, a filter is a scan that is trusted for so many seconds.
_STALENESS = 5
_ROWS_SCANNED_FOR_A_MISS = 1_000  # in the time that it takes; a guard stands aside beyond that
_WRITES_A_SECOND_WITHOUT_TRIGGERS = 0.1  # after each, the database answers until the next scan
_MOST_ROWS_TO_SCAN = 200_000  # so that a scan takes under a fifth of that time


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What bears on a key, apart from its lookups."""

    seconds: float  # that the survey ran
    commits: int  # that could add a key
    all_commits: int  # that may have written to any table
    rows: int | None
    has_quiet_windows: bool
    has_triggers: bool


@dataclass(frozen=True)
class Advice:
    pays: bool
    why: str
    options: Mapping[str, float] = field(default_factory=dict)  # for Guard


def advise(tally: Tally, given: Circumstances) -> Advice:
    skips = tally.skippable
    why = f"a guard would skip {skips / tally.lookups:.0%} of its lookups"
    if objection := _objection(tally, skips, given):
        skips += tally.doubts.get(OTHER_CONDITIONS, 0)
        if _objection(tally, skips, given):
            return Advice(False, objection)
        why = (
            f"a guard would skip up to {skips / tally.lookups:.0%} of its lookups, "
            "if they miss because the key is absent and not because of their other conditions"
        )
    scanning = f"triggers=False, max_staleness={_STALENESS}"
    unseen = f"keys that others add may then go unseen for {_STALENESS} seconds"
    if not given.has_triggers:
        why += f". This database's guards only scan, with {scanning}: {unseen}"
        return Advice(True, why, {"triggers": False, "max_staleness": _STALENESS})
    options = {}
    if _suits_a_long_window(skips, given):
        options = {"quiet_window": _LONG_WINDOW}
        why += (
            f". The table is rarely written here, so quiet_window={_LONG_WINDOW} spares nearly "
            f"every round trip, and a commit that adds a key waits up to {_LONG_WINDOW} seconds. "
            "Leave that out if other processes write the table often"
        )
    elif given.has_quiet_windows and _is_often_written(given):
        why += (
            ". The table is often written, so a skip mostly needs a short question to the "
            "server; max_staleness=1 would spare that, but gives up exact answers"
        )
    if not given.commits and not _objection_to_scans(skips, given):
        why += f". Where you may not install triggers, {scanning} would do, but {unseen}"
    return Advice(True, why, options)


def _is_often_written(given: Circumstances) -> bool:
    return given.commits > _COMMITS_A_SECOND_FOR_A_LONG_WINDOW * given.seconds


def _suits_a_long_window(skips: int, given: Circumstances) -> bool:
    is_busy = skips >= _MISSES_A_SECOND_FOR_A_LONG_WINDOW * given.seconds
    return given.has_quiet_windows and is_busy and not _is_often_written(given)


def _objection_to_scans(skips: int, given: Circumstances) -> str | None:
    if given.rows is None:
        return "its table could not be counted: it is too large to scan, or gone"
    repaid = _ROWS_SCANNED_FOR_A_MISS * skips * _STALENESS / given.seconds
    if given.rows > min(repaid, _MOST_ROWS_TO_SCAN):
        return f"scanning {given.rows:,} rows every {_STALENESS} s would cost more than it saves"
    if given.all_commits > _WRITES_A_SECOND_WITHOUT_TRIGGERS * given.seconds:
        return "this engine writes too often: after each commit, the database answers until a scan"
    return None


def _objection(tally: Tally, skips: int, given: Circumstances) -> str | None:
    lookups = tally.lookups
    needs_polls = given.has_triggers and not _suits_a_long_window(skips, given)
    saved = _SAVED_BY_A_SKIP if needs_polls else _SAVED_WITHOUT_A_POLL

    def gains(useful: int, commits: int) -> bool:
        lost = (lookups - useful) * _LOST_ON_A_LOOKUP + commits * _LOST_ON_A_COMMIT
        return useful * saved - lost >= lookups * _GAIN_WORTH_HAVING

    useful = skips - tally.beside_writes
    if lookups < _MISSES_TO_JUDGE:
        return "too few lookups to judge"
    if not gains(lookups - tally.found, 0):
        return f"{tally.found / lookups:.0%} of its lookups find a row"
    if not gains(skips, 0):
        why = f"a guard could skip only {skips / lookups:.0%} of its lookups"
        if gains(skips + tally.doubts.get(UNKNOWN_CONNECTION, 0), 0):
            why += (
                ". Many ran outside the attached sessions, or in one that is bound to a "
                "connection: survey.attach(engine) takes those in"
            )
        return why
    if not gains(useful, 0):
        return "its misses come beside writes, as before an insert, which need the database anyway"
    if given.has_triggers and not gains(useful, given.commits):
        return "the triggers would cost its writers more than the skips save"
    if useful < _MISSES_TO_JUDGE:
        return "too few misses to judge"
    is_slow = tally.seconds >= _SLOW_LOOKUP * lookups
    if useful < _MISSES_A_SECOND_WORTH_HAVING * given.seconds and not is_slow:
        return "under one miss a second would save next to nothing"
    return None if given.has_triggers else _objection_to_scans(useful, given)
