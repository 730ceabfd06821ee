# SPDX-License-Identifier: GPL-2.0
"""Decides whether the user's patch is to blame for a suite's program that did not pass.

A failure alone proves little. Some selftests demand that a split or a collapse succeeds, which a
spurious reference prevents, and some fail on any small guest. So the program runs again with no
disturbance, and then on the baseline. This module only compares the runs, and
check/full/reruns.py makes them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from pathlib import Path
from typing import NamedTuple

from ..verdict import Verdict


class Ending(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    TIMED_OUT = "timed_out"
    SKIPPED = "skipped"
    # The kernel tree has no such program.
    MISSING = "missing"


@dataclass(frozen=True)
class Run:
    """The result of running one program once."""

    ending: Ending
    status: int | None = None
    # The numbers of the TAP cases that passed. Their descriptions may hold addresses and times.
    passed: frozenset[int] = frozenset()
    # The number of cases that the program announced.
    planned: int | None = None
    # The file that holds the program's output.
    log: Path | None = None

    def __str__(self) -> str:
        return {
            Ending.PASSED: "passed",
            Ending.FAILED: f"failed with status {self.status}",
            Ending.TIMED_OUT: "ran out of time",
            Ending.SKIPPED: "was skipped",
            Ending.MISSING: "is not in this tree",
        }[self.ending]


@dataclass
class History:
    """All the runs of one program."""

    first: Run
    # Whether the first run had spurious references or delays.
    disturbed: bool
    # The later runs on the same kernel, which nothing disturbed.
    reruns: list[Run] = field(default_factory=list)
    baseline: list[Run] = field(default_factory=list)

    @property
    def undisturbed(self) -> Sequence[Run]:
        return self.reruns if self.disturbed else [self.first, *self.reruns]

    @property
    def has_passed(self) -> bool:
        return Ending.PASSED in _endings([self.first, *self.reruns])

    @property
    def needs_rerun(self) -> bool:
        return self.first.ending != Ending.MISSING and not self.has_passed

    @property
    def needs_baseline(self) -> bool:
        return bool(_endings(self.undisturbed) - {Ending.PASSED, Ending.MISSING})


class Tested(Enum):
    """What is known about the kernel under test."""

    # It has no patch, so no failure can be the user's fault.
    STOCK = auto()
    HAS_BASELINE = auto()
    # It may hold any change, and there is no kernel to compare it with.
    NO_BASELINE = auto()


class Judgement(NamedTuple):
    verdict: Verdict
    # A sentence that lacks its subject, which is the program's name.
    detail: str


def _endings(runs: Sequence[Run]) -> set[Ending]:
    return {it.ending for it in runs}


def _against_baseline(runs: Sequence[Run], baseline: Sequence[Run], worst: Run) -> Judgement:
    """`runs` are the undisturbed runs with the patch, and `worst` is one that did not pass."""
    before, after = _endings(baseline), _endings(runs)
    if after == {Ending.FAILED}:
        if before == {Ending.PASSED}:
            return Judgement(Verdict.FAIL, f"{worst} with the patch, and passed on the baseline")
        # A case that fails on both kernels must not hide one that only the patch breaks.
        reliable = frozenset.intersection(*(it.passed for it in baseline))
        if lost := reliable.difference(*(it.passed for it in runs)):
            numbers = ", ".join(map(str, sorted(lost)))
            detail = f"{worst}, and these of its cases passed only on the baseline: {numbers}"
            if len({it.planned for it in (*runs, *baseline)}) > 1:
                return Judgement(Verdict.INCONCLUSIVE, f"{detail} (their numbers may have changed)")
            return Judgement(Verdict.FAIL, detail)
    if after - {Ending.PASSED} <= before:
        return Judgement(Verdict.PASS, f"{worst}, and did the same on the baseline")
    if after == {Ending.SKIPPED} and Ending.PASSED not in before:
        return Judgement(Verdict.PASS, f"{worst}, and did not pass on the baseline either")
    times = sum(it.ending == worst.ending for it in runs)
    return Judgement(
        Verdict.INCONCLUSIVE,
        f"{worst} in {times} of {len(runs)} runs with the patch. On the baseline it {baseline[0]}",
    )


def judge(history: History, tested: Tested) -> Judgement:
    """Judges one program. A verdict of pass on a program that did not pass is only a note."""
    first, runs = history.first, history.undisturbed
    if first.ending in (Ending.PASSED, Ending.MISSING):
        return Judgement(Verdict.PASS, str(first))
    if not runs:
        return Judgement(Verdict.INCONCLUSIVE, f"{first}, and could not be run again")
    if not history.needs_baseline:
        return Judgement(Verdict.PASS, f"{first}, but passed when nothing disturbed it")
    worst = min((it for it in runs if it.ending != Ending.PASSED), key=_gravity)
    if tested == Tested.STOCK:
        return Judgement(Verdict.PASS, f"{worst} on the stock kernel")
    if tested == Tested.NO_BASELINE:
        if worst.ending == Ending.SKIPPED:
            return Judgement(Verdict.PASS, str(worst))
        return Judgement(Verdict.INCONCLUSIVE, f"{worst}, and there is no baseline to compare with")
    if not history.baseline:
        return Judgement(Verdict.INCONCLUSIVE, f"{worst}, and could not be run on the baseline")
    return _against_baseline(runs, history.baseline, worst)


def _gravity(run: Run) -> int:
    return list(Ending).index(run.ending)


def enough_passed(histories: Collection[History]) -> bool:
    """Whether more than half of the tree's programs passed. Otherwise the suite shows little."""
    present = [it for it in histories if it.first.ending != Ending.MISSING]
    return 2 * sum(it.has_passed for it in present) > len(present)
