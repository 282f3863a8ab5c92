"""Times the sides of a ratio in one run, alternating, and reports each against its goal."""

import gc
import random
import statistics
import time
from dataclasses import dataclass


def make_keys(count, seed):
    """Distinct keys of 20 bytes, in random order. Different seeds share none."""
    rng = random.Random(seed)
    return [b"%02d:%017x" % (seed, rng.getrandbits(68)) for _ in range(count)]


def race(sides, *, per, rounds=9, prepare=None, same_answers=True):
    """Run each of `sides` (name: callable) in turn, `rounds` times.

    Returns each side's median seconds divided by `per`. `prepare(name)` runs untimed before
    every call. The sides' return values must be equal.
    """
    times = {name: [] for name in sides}
    gc.collect()
    for round_number in range(rounds):
        answers = []
        for name in list(sides)[:: -1 if round_number % 2 else 1]:
            if prepare:
                prepare(name)
            started = time.perf_counter()
            answers.append(sides[name]())
            times[name].append(time.perf_counter() - started)
        if same_answers and any(answer != answers[0] for answer in answers):
            raise AssertionError(f"the answers of {list(sides)} differ")
    return {name: statistics.median(taken) / per for name, taken in times.items()}


@dataclass
class Row:
    """One ratio. `faster` is a least speed-up; `slower` is a greatest share of their time."""

    work: str
    ours: float
    beside: str
    theirs: float
    faster: float | None = None
    slower: float | None = None
    note: str = ""

    def cells(self):
        if self.slower:
            ratio = self.ours / self.theirs
            measured, goal = f"{ratio:.2f}x the time", f"at most {self.slower}x"
            met = ratio <= self.slower
        else:
            ratio = self.theirs / self.ours
            measured, goal = f"{ratio:.2f}x as fast", f"{self.faster}x" if self.faster else ""
            met = ratio >= (self.faster or 0)
        verdict = goal and f"{goal}: {'met' if met else '**missed**'}"
        work = f"{self.work} ({self.note})" if self.note else self.work
        return [
            work,
            duration(self.ours),
            f"{self.beside}, {duration(self.theirs)}",
            measured,
            verdict,
        ]


def duration(seconds):
    for unit, size in [("s", 1), ("ms", 1e-3), ("µs", 1e-6)]:
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def verdicts(met_by_goal):
    return "; ".join(
        f"{goal}: {'met' if met else '**missed**'}" for goal, met in met_by_goal.items()
    )


def print_table(header, rows):
    """Print Markdown, a row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_ratios(rows):
    print_table(["work", "bloomguard", "beside", "measured", "goal"], (r.cells() for r in rows))
