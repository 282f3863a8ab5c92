"""Decides one lookup: probe the filter, clear every doubt, probe again."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final, NamedTuple

from bloomguard._common.process import SAME_PROCESS, notice_fork
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._lookups.callers import Caller
from bloomguard.sql._lookups.statements.plans import Plan, Way
from bloomguard.sql._proof.guarded_key import HITS_BEFORE_RESTING, GuardedKey
from bloomguard.sql._proof.session import CHECKED, MISFITS
from bloomguard.sql._upkeep.manager import FilterManager

ABSENT: Final = "absent"


class Maybes(NamedTuple):
    """The only values of a list that may be stored."""

    values: list[Any]
    # To be asked after the query, which could otherwise show one half of a commit just before it.
    are_still_all: Callable[[], bool]


# ABSENT; or Maybes; or else the database answers as usual, and a function may be waiting to hear
# that it found nothing.
Verdict = str | Maybes | Callable[[], None] | None

_RESTS_BEFORE_ALL_REST = 256
_JUDGED_WHILE_RESTING = 31  # one lookup in so many; a prime, so as to fall in with no pattern
_VALUES_WORTH_A_PROOF = 64  # that must be absent from a list, for it to be shortened

_Question = tuple[GuardedKey, SyncedFilter, Sequence[str]]


class Judge:
    def __init__(self, manager: FilterManager) -> None:
        self._manager = manager
        self.guarded_keys = list(manager.guarded_keys.values())
        self.to_overlook = 0  # statements, which have been counted already
        self._misses_seen = self._rests_since_a_miss = 0

    def rests(self, way: Way) -> bool:
        """A key whose lookups keep finding their rows is seldom probed."""
        guarded = self.guarded_keys[way[0].index]
        hits = guarded.hits_in_a_row
        if hits < HITS_BEFORE_RESTING or hits % _JUDGED_WHILE_RESTING == 0:
            return False
        # While no key misses at all, the statements up to the next probe are not even looked at.
        misses = sum([key.misses for key in self.guarded_keys])
        if misses != self._misses_seen:
            self._misses_seen, self._rests_since_a_miss = misses, 0
        self._rests_since_a_miss += 1
        all_rest = self._rests_since_a_miss > _RESTS_BEFORE_ALL_REST
        self.to_overlook = -(hits + 1) % _JUDGED_WHILE_RESTING if all_rest else 0
        guarded.hits_in_a_row += 1 + self.to_overlook
        guarded.counts.bypassed["resting"] += 1 + self.to_overlook
        return True

    def verdict(
        self, caller: Caller, plan: Plan, way: Way, values: Mapping[str, Any], doubt: str | None
    ) -> Verdict:
        """It is also counted, against the first of the way's keys."""
        if not SAME_PROCESS[0]:
            notice_fork()
        manager, first = self._manager, self.guarded_keys[way[0].index]
        if doubt or not manager.enabled:
            return _bypass(first, doubt if manager.enabled and doubt else "disabled")
        questions: list[_Question] = []
        for lookup in way:
            guarded = self.guarded_keys[lookup.index]
            if manager.scheduler.works_in_lookups:
                manager.scheduler.tend_in_lookup(guarded)
            if (synced := guarded.synced) is None:
                first.hits_in_a_row += 1
                _bypass(guarded, "not_ready")
                return functools.partial(self._after_miss, caller, way, False)
            if (keys := lookup.keys(values, synced.kinds)) is None:
                return _bypass(guarded, "value")
            questions.append((guarded, synced, keys))

        _, synced, keys = questions[0]
        long_list = way[0].list_name
        if long_list and (len(keys) < _VALUES_WORTH_A_PROOF or len(way) > 1):
            long_list = None
        if (
            synced.bloom.contains_many(keys).count(False) >= _VALUES_WORTH_A_PROOF
            if long_list
            else _all_absent(questions)
        ):
            first.hits_in_a_row = 0
            doubt = caller.prepare(manager, plan) if plan.accepts(values, way) else "value"
            doubt = doubt or self._doubt(caller, questions)
            if doubt and doubt is not CHECKED:
                return _bypass(first, doubt)
            if _all_absent(questions):  # a poll may have brought one
                if doubt:
                    _bypass(first, doubt)
                else:
                    first.counts.skipped += 1
                return ABSENT
            if long_list:
                first.counts.passed += 1
                return self._maybes(caller, questions[0], values[long_list])
        first.counts.passed += 1
        first.hits_in_a_row += 1
        if way[0].alone and len(keys) == 1:  # otherwise no rows does not show that it is absent
            return functools.partial(self._after_miss, caller, way, True)
        return None

    def _maybes(self, caller: Caller, question: _Question, values: Sequence[Any]) -> Maybes:
        _, synced, keys = question
        held = synced.bloom.contains_many(keys)

        def are_still_all() -> bool:
            try:
                is_proven = self._doubt(caller, [question]) in (None, CHECKED)
            except Exception:  # if the connection is at fault, the whole query raises it again
                return False
            return is_proven and synced.bloom.contains_many(keys) == held

        return Maybes(list(itertools.compress(values, held)), are_still_all)

    def _doubt(self, caller: Caller, questions: list[_Question]) -> str | None:
        """None or CHECKED if each filter now holds every key that the caller could see."""
        manager, outcome = self._manager, None
        for guarded, synced, _ in questions:
            was_shadowed = synced.may_be_shadowed
            connection, checked = caller.doubt(manager, synced)
            if checked and checked is not CHECKED:
                if checked in MISFITS:
                    manager.prover.check_now_and_then(guarded, synced)
                return checked
            guarded.misses += 1
            if doubt := manager.prover.doubt(guarded, synced, connection):
                return doubt
            if synced.may_be_shadowed > was_shadowed:  # the poll has just found a namesake
                checked = caller.doubt(manager, synced)[1] or checked
                if checked and checked is not CHECKED:
                    return checked
            outcome = outcome or checked
        return outcome

    def _after_miss(self, caller: Caller, way: Way, passed: bool) -> None:
        """The database found nothing. That is what wakes a key, and what shows a spoiled filter."""
        for lookup in way if caller.may_have_used(self._manager) else ():
            guarded = self.guarded_keys[lookup.index]
            guarded.hits_in_a_row = 0
            guarded.misses += 1
            guarded.counts.false_positives += passed
            self._manager.scheduler.request(guarded)


def _bypass(guarded: GuardedKey, reason: Any) -> Verdict:
    guarded.counts.bypassed[reason] += 1
    return None


def _all_absent(questions: list[_Question]) -> bool:
    for _, synced, keys in questions:
        if keys[0] in synced.bloom or (len(keys) > 1 and any(synced.bloom.contains_many(keys))):
            return False
    return True
