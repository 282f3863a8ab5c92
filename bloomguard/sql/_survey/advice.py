"""Whether a guard would pay for one key, and with which setting."""

from dataclasses import dataclass

from bloomguard.sql._survey.tally import OTHER_CONDITIONS, UNKNOWN_CONNECTION, Tally

# In unguarded lookups. benchmarks/survey.py holds the advice against measured workloads.
_SAVED_BY_A_SKIP = 0.4  # that needs a poll
_SAVED_IN_A_WINDOW = 0.65
_LOST_ON_A_LOOKUP = 0.12  # that reaches the database all the same
_LOST_ON_A_COMMIT = 0.15  # to the trigger
_GAIN_WORTH_HAVING = 0.05

_MISSES_TO_JUDGE = 20
_MISSES_A_SECOND_WORTH_HAVING = 1.0
_SLOW_LOOKUP = 0.01  # seconds; then even rare misses are worth skipping

_LONG_WINDOW = 0.25
_MISSES_A_SECOND_FOR_A_LONG_WINDOW = 12.0  # with fewer, a guard does not open it
_COMMITS_A_SECOND_FOR_A_LONG_WINDOW = 2.0  # with more, it is mostly shut


@dataclass(frozen=True)
class Advice:
    pays: bool
    why: str
    quiet_window: float | None = None  # None for the default


def advise(tally: Tally, commits: int, seconds: float, *, has_quiet_windows: bool) -> Advice:
    """`seconds` is how long the survey ran."""
    is_often_written = commits > _COMMITS_A_SECOND_FOR_A_LONG_WINDOW * seconds

    def suits_a_long_window(skips: int) -> bool:
        is_busy = skips >= _MISSES_A_SECOND_FOR_A_LONG_WINDOW * seconds
        return has_quiet_windows and is_busy and not is_often_written

    def objection_to(skips: int) -> str | None:
        saved = _SAVED_IN_A_WINDOW if suits_a_long_window(skips) else _SAVED_BY_A_SKIP
        return _objection(tally, skips, saved, commits, seconds)

    skips = tally.skippable
    why = f"a guard would skip {skips / tally.lookups:.0%} of its lookups"
    if objection := objection_to(skips):
        skips += tally.doubts.get(OTHER_CONDITIONS, 0)
        if objection_to(skips):
            return Advice(False, objection)
        why = (
            f"a guard would skip up to {skips / tally.lookups:.0%} of its lookups, "
            "if they miss because the key is absent and not because of their other conditions"
        )
    if suits_a_long_window(skips):
        why += (
            f". The table is rarely written here, so quiet_window={_LONG_WINDOW} spares nearly "
            f"every round trip, and a commit that adds a key waits up to {_LONG_WINDOW} s. "
            "Leave that out if other processes write the table often"
        )
        return Advice(True, why, _LONG_WINDOW)
    if has_quiet_windows and is_often_written:
        why += (
            ". The table is often written, so a skip mostly needs a short question to the "
            "server; max_staleness=1 would spare that, but gives up exact answers"
        )
    return Advice(True, why)


def _objection(tally: Tally, skips: int, saved: float, commits: int, seconds: float) -> str | None:
    """`saved` is what each of the `skips` saves."""
    lookups = tally.lookups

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
    if not gains(useful, commits):
        return "the triggers would cost its writers more than the skips save"
    if useful < _MISSES_TO_JUDGE:
        return "too few misses to judge"
    is_slow = tally.seconds >= _SLOW_LOOKUP * lookups
    if useful < _MISSES_A_SECOND_WORTH_HAVING * seconds and not is_slow:
        return "under one miss a second would save next to nothing"
    return None
