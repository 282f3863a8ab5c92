"""Whether a guard would pay for one key, and with which setting."""

from dataclasses import dataclass

from bloomguard.sql._survey.tally import OTHER_CONDITIONS, UNKNOWN_CONNECTION, Tally

# In unguarded lookups. benchmarks/survey.py holds the advice against measured workloads.
_SAVED_BY_A_SKIP = 0.4  # the least: one that needs a poll
_LOST_ON_A_LOOKUP = 0.04  # that reaches the database all the same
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
    unsure = tally.doubts.get(OTHER_CONDITIONS, 0)
    skips = tally.skippable
    if objection := _objection(tally, skips, commits, seconds):
        skips += unsure
        if not unsure or _objection(tally, skips, commits, seconds):
            return Advice(False, objection)
        why = (
            f"a guard would skip up to {skips / tally.lookups:.0%} of its lookups, "
            "if they miss because the key is absent and not because of their other conditions"
        )
    else:
        why = f"a guard would skip {skips / tally.lookups:.0%} of its lookups"
    if not has_quiet_windows:
        return Advice(True, why)
    if commits > _COMMITS_A_SECOND_FOR_A_LONG_WINDOW * seconds:
        return Advice(
            True,
            f"{why}. The table is often written, so a skip mostly needs a short question to the "
            "server; max_staleness=1 would spare that, but gives up exact answers",
        )
    if skips < _MISSES_A_SECOND_FOR_A_LONG_WINDOW * seconds:
        return Advice(True, why)
    return Advice(
        True,
        f"{why}. The table is rarely written here, so quiet_window={_LONG_WINDOW} spares nearly "
        f"every round trip, and a commit that adds a key waits up to {_LONG_WINDOW} s. "
        "Leave that out if other processes write the table often",
        _LONG_WINDOW,
    )


def _objection(tally: Tally, skips: int, commits: int, seconds: float) -> str | None:
    lookups = tally.lookups

    def gains(useful: int, commits: int) -> bool:
        lost = (lookups - useful) * _LOST_ON_A_LOOKUP + commits * _LOST_ON_A_COMMIT
        return useful * _SAVED_BY_A_SKIP - lost >= lookups * _GAIN_WORTH_HAVING

    useful = skips - tally.then_inserted
    if lookups < _MISSES_TO_JUDGE:
        return "too few lookups to judge"
    if not gains(lookups - tally.found, 0):
        return f"{tally.found / lookups:.0%} of its lookups find a row"
    if not gains(skips, 0):
        why = f"a guard could skip only {skips / lookups:.0%} of its lookups"
        if gains(skips + tally.doubts.get(UNKNOWN_CONNECTION, 0), 0):
            why += (
                ". Many ran outside the sessions given to survey.attach(), "
                "or in one that is bound to a connection"
            )
        return why
    if not gains(useful, 0):
        return "its misses are followed by an insert, which needs the database anyway"
    if not gains(useful, commits):
        return "the triggers would cost its writers more than the skips save"
    if useful < _MISSES_TO_JUDGE:
        return "too few misses to judge"
    is_slow = tally.seconds >= _SLOW_LOOKUP * lookups
    if useful < _MISSES_A_SECOND_WORTH_HAVING * seconds and not is_slow:
        return "under one miss a second would save next to nothing"
    return None
