"""Decides a lookup, in five steps: recognise it, probe, prove, probe again, and answer.

The hooks take the first step, by asking `planner`. `Decider._judge` is the other four.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

from bloomguard._runtime.process import SAME_PROCESS, notice_fork
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.failures import DatabaseAttempt
from bloomguard.sql._outcome import Audit, Outcome, Reason, Send, Shorten, Skip, count
from bloomguard.sql._proof.audit import Auditor
from bloomguard.sql._proof.callers import Caller
from bloomguard.sql._proof.guarded_key import GuardedKey
from bloomguard.sql._proof.visibility import CHECKED, MISFITS, may_name_a_tenant, option_doubt
from bloomguard.sql._sqlalchemy.statements import with_list
from bloomguard.sql._statements.lookup import Way
from bloomguard.sql._statements.plans import NoPlan, Plan, Planner
from bloomguard.sql._upkeep.manager import FilterManager

_VALUES_WORTH_A_PROOF = 64  # that must be absent from a list, for it to be shortened
_RESTING = Send(Reason.RESTING)

_Question = tuple[GuardedKey, SyncedFilter, Sequence[str]]  # are these keys in this filter?


class Decider:
    """One for each guard."""

    def __init__(self, manager: FilterManager, audit: float = 0.0) -> None:
        self.manager = manager
        self.planner = Planner(manager.guarded_keys, manager.database.binding)
        self.just_judged = 0  # the id of a statement that is on its way from a session
        self._keys = list(manager.guarded_keys.values())
        self.auditor: Auditor | None = None
        if audit:
            has_log, request = bool(manager.builder.log), manager.scheduler.request
            self.auditor = Auditor(audit, has_log=has_log, on_change=request)

    def decide(self, plan: Plan | NoPlan, caller: Caller) -> Outcome | None:
        """None if the statement is to run as if there were no guard."""
        if isinstance(plan, NoPlan):
            for index in plan.indexes:
                count(self._keys[index].counts, Send(plan.reason))
            return None
        chosen = None
        for way in plan.ways:
            guarded = self._keys[way.index]
            outcome = _RESTING if guarded.rests() else self._judge(plan, way, guarded, caller)
            if not isinstance(outcome, Send):
                count(guarded.counts, outcome)
                return outcome
            if way.is_last_of_its_key:  # so that a key is counted once
                count(guarded.counts, outcome)
            chosen = outcome if outcome.if_no_rows else chosen
        return chosen

    def while_resting(self, plan: Plan | NoPlan) -> Callable[[], bool] | None:
        """If the plan's only key rests: what `decide` comes to, for as long as this gives True."""
        if isinstance(plan, NoPlan) or len(plan.ways) > 1:
            return None
        guarded = self._keys[plan.ways[0].index]

        def rests() -> bool:
            if is_resting := guarded.rests():
                count(guarded.counts, _RESTING)
            return is_resting

        return rests if guarded.is_resting else None

    def _judge(self, plan: Plan, way: Way, first: GuardedKey, caller: Caller) -> Outcome:
        if not SAME_PROCESS[0]:
            notice_fork()
        manager = self.manager
        if not manager.enabled:
            return Send(Reason.DISABLED)
        if caller.options and (doubt := option_doubt(caller.options)):
            return Send(doubt)
        if (values := plan.read_values(caller.statement, caller.parameters)) is None:
            return Send(Reason.VALUE)
        questions: list[_Question] = []
        for lookup in way.lookups:
            guarded = self._keys[lookup.index]
            if manager.scheduler.works_in_lookups:
                manager.scheduler.tend_in_lookup(guarded)
            if (synced := guarded.synced) is None:
                return self._send_and_watch(plan, way, caller, Reason.NOT_READY)
            if (keys := lookup.keys(values, synced.kinds)) is None:
                return Send(Reason.VALUE)
            questions.append((guarded, synced, keys))

        # Probe. Only "absent" needs a proof.
        may_shorten = way.list_name and _many_absent(questions[0])
        if may_shorten or _all_absent(questions):
            # Prove that the filters hold every key that the caller could see.
            first.hits_in_a_row = 0
            if way.other_checks and not way.accepts(values):
                return Send(Reason.VALUE)
            doubt = caller.prepare(manager.database, plan.has_late_values)
            if (doubt := doubt or self._doubt(caller, questions)) and doubt is not CHECKED:
                return Send(doubt)
            # Probe again, since the proof may have brought the key.
            is_audited = self.auditor and self.auditor.picks()
            if _all_absent(questions):
                skip = Skip(caller.result_maker(plan.answers), doubt)
                return self._audit(skip, plan, caller, questions) if is_audited else skip
            if may_shorten and not is_audited:
                return self._shorten(way, caller, questions[0], values)
        if way.lookups[0].alone and len(questions[0][2]) == 1:
            return self._send_and_watch(plan, way, caller, None)
        first.hits_in_a_row += 1
        return Send()  # no rows would not show that a key is absent

    def _doubt(self, caller: Caller, questions: list[_Question]) -> Reason | None:
        """None or CHECKED if each filter now holds every key that the caller could see."""
        database, prover, outcome = self.manager.database, self.manager.prover, None
        for guarded, synced, _ in questions:
            was_shadowed = synced.may_be_shadowed
            connection, checked = caller.doubt(database, synced)
            if checked and checked is not CHECKED:
                if checked in MISFITS:
                    prover.check_now_and_then(guarded, synced)
                return checked
            guarded.misses += 1
            if doubt := prover.doubt(guarded, synced, connection):
                return doubt
            if synced.may_be_shadowed:
                if may_name_a_tenant(database, caller.options):
                    return Reason.OTHER_TABLE
                if not was_shadowed:  # the poll has just found a namesake
                    checked = caller.doubt(database, synced)[1] or checked
                if checked and checked is not CHECKED:
                    return checked
            outcome = outcome or checked
        return outcome

    def _audit(self, skip: Skip, plan: Plan, caller: Caller, questions: list[_Question]) -> Audit:
        def is_fresh(guarded: GuardedKey, synced: SyncedFilter) -> bool:
            """What has just been trusted may be `max_staleness` old."""
            connection = caller.doubt(self.manager.database, synced)[0]
            return self.manager.polled(guarded, connection) is synced

        @functools.cache
        def is_still_absent() -> bool:
            with DatabaseAttempt(self.manager.engine.dialect):
                return (
                    self._doubt(caller, questions) in (None, CHECKED)
                    and all(is_fresh(guarded, synced) for guarded, synced, _ in questions)
                    and _all_absent(questions)
                )
            return False

        def report(has_row: bool) -> None:
            for guarded, synced, keys in questions:
                if self.auditor:
                    self.auditor.judge(guarded, synced, tuple(keys), has_row, is_still_absent)
            if has_row:  # it is about to be sent again
                self.just_judged = id(caller.statement)

        return Audit(skip, report, plan.is_summary)

    def _shorten(
        self, way: Way, caller: Caller, question: _Question, values: Mapping[str, object]
    ) -> Shorten | Send:
        _, synced, keys = question
        name, held = str(way.list_name), synced.bloom.contains_many(keys)

        def was_enough() -> bool:
            # If the connection is at fault, the whole query raises that again.
            with DatabaseAttempt(self.manager.engine.dialect):
                is_proven = self._doubt(caller, [question]) in (None, CHECKED)
                return is_proven and synced.bloom.contains_many(keys) == held
            return False

        whole = values[name]
        maybes = list(itertools.compress(whole if isinstance(whole, Sequence) else (), held))
        shorter = with_list(caller.statement, caller.parameters, name, whole, maybes)
        return Shorten(*shorter, was_enough) if shorter else Send()

    def _send_and_watch(self, plan: Plan, way: Way, caller: Caller, reason: Reason | None) -> Send:
        self._keys[way.index].hits_in_a_row += 1
        after_miss = functools.partial(self._after_miss, caller, way, reason is None)
        return Send(reason, after_miss, plan.is_summary)

    def _after_miss(self, caller: Caller, way: Way, has_passed: bool) -> None:
        """The database found nothing. That is what wakes a key, and what shows a spoiled filter."""
        for lookup in way.lookups if caller.may_have_used(self.manager.engine) else ():
            guarded = self._keys[lookup.index]
            guarded.hits_in_a_row = 0
            guarded.misses += 1
            guarded.counts.false_positives += has_passed
            self.manager.scheduler.request(guarded)


def _all_absent(questions: list[_Question]) -> bool:
    for _, synced, keys in questions:
        if keys[0] in synced.bloom or (len(keys) > 1 and any(synced.bloom.contains_many(keys))):
            return False
    return True


def _many_absent(question: _Question) -> bool:
    _, synced, keys = question
    is_long = len(keys) >= _VALUES_WORTH_A_PROOF
    return is_long and synced.bloom.contains_many(keys).count(False) >= _VALUES_WORTH_A_PROOF
