# SPDX-License-Identifier: GPL-2.0
"""The order of a suite's runs, and when a table has had enough of them."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from ..steps import say
from . import summary
from .model import Block, Machine, Suite

# Runs each case of a block once, as the repeat of that number.
Round = Callable[[Block, int], None]

# The share of the host's CPU time that others may use before a result says so.
BUSY = 0.15
# With fewer runs, a spread that is small by chance would end a table too often.
FEWEST = 40
FEWEST_BOOTS = 6
# Two boots of one kernel can differ by several percent for as long as they are up.
RUNS_PER_BOOT = 40
PROGRESS_SECONDS = 10


def _host_load(cpus: Sequence[int]) -> float:
    """How busy these CPUs are, over a moment in which we are not."""

    def ticks() -> tuple[int, int]:
        lines = (line.split() for line in Path("/proc/stat").read_text().splitlines())
        names = {f"cpu{cpu}" for cpu in cpus}
        ours = [list(map(int, line[1:9])) for line in lines if line[0] in names]
        return sum(map(sum, ours)), sum(times[3] + times[4] for times in ours)

    total, idle = ticks()
    time.sleep(0.3)
    later_total, later_idle = ticks()
    return 1 - (later_idle - idle) / (later_total - total) if later_total > total else 0


class Progress:
    """Of one table. It looks at the width of the intervals and never at where they lie.

    To stop once a ratio is told from 1 would sooner or later find a gain in every tie.
    """

    def __init__(self, suite: Suite, block: Block, confidence: float) -> None:
        self.suite, self.block, self.confidence = suite, block, confidence
        self.runs, self.seconds = 0, 0.0
        self._next_look = max(suite.repeats, FEWEST)

    def is_done(self) -> bool:
        if all(case.failure for case in self.block.cases):
            return True
        if self.block.precision is None:
            return self.runs >= self.suite.repeats
        # It takes two boots to see how boots differ, and a few runs of one would say little.
        if (boots := self.block.boots) and (boots < 2 or self.runs % RUNS_PER_BOOT):
            return False
        if self.runs >= 2 and self.seconds >= (self.suite.limit_s or 0):
            return True
        if self.runs < self._next_look or 0 < boots < FEWEST_BOOTS:
            return False
        self._next_look += self._next_look // 8
        return summary.precision(self.block, self.confidence) <= self.block.precision


def _take_turns(suite: Suite, blocks: Sequence[Block], confidence: float, one: Round) -> None:
    left, said = [Progress(suite, block, confidence) for block in blocks], time.monotonic()
    while left := [it for it in left if not it.is_done()]:
        for progress in left:
            start = time.monotonic()
            one(progress.block, progress.runs)
            progress.runs += 1
            progress.seconds += time.monotonic() - start
        if time.monotonic() - said > PROGRESS_SECONDS:
            others = f" and {len(left) - 1} more" * (len(left) > 1)
            say(f"  ... {left[0].runs} runs of {left[0].block.title}{others}")
            said = time.monotonic()


def judge_races(block: Block) -> None:
    """Threads that never met measure no contention. No run is dropped for being slow or fast."""
    for case in block.measured:
        lonely = sum(not sample.raced for sample in case.samples)
        if lonely and block.needs_race and case.threads > 1:
            detail = f"the threads did not race in {lonely} of {len(case.samples)} runs"
            if 2 * lonely >= len(case.samples):
                case.fail("inconclusive", detail)
            else:
                case.detail = detail


def _judge_control(block: Block) -> None:
    """What the control has found is the baseline's doing."""
    baseline, control = block.cases[0], block.control
    if control and control.failure in ("violation", "known defect") and not baseline.failure:
        baseline.fail(control.failure, control.detail)


def measure(
    suite: Suite, machine: Machine, confidence: float, session: AbstractContextManager[Round]
) -> None:
    if any(block.precision for block in suite.blocks):
        say(f"{suite.name}: {len(suite.blocks)} tables, each for up to {suite.limit_s} s")
    else:
        cases, each = len(suite.measured), (suite.duration_ms + suite.warmup_ms) / 1000
        seconds = cases * suite.repeats * each
        say(f"{suite.name}: {cases} cases x {suite.repeats}, {seconds:.0f} s or more")
    load, start = _host_load(machine.cpus), time.monotonic()
    # A table may leave a guest's memory full, which must not slow those before it.
    one_by_one = any(case.program == "user" for case in suite.cases)
    with session as one_round:
        for blocks in [[it] for it in suite.blocks] if one_by_one else [suite.blocks]:
            _take_turns(suite, blocks, confidence, one_round)
    suite.seconds = round(time.monotonic() - start, 1)
    suite.repeats = max(len(case.samples) for case in suite.cases) or suite.repeats
    for block in suite.blocks:
        judge_races(block)
        _judge_control(block)
    if (load := max(load, _host_load(machine.cpus))) > BUSY:
        suite.notes.insert(0, f"BUSY HOST: other work used {load:.0%} of the CPUs.")
