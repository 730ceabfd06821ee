# SPDX-License-Identifier: GPL-2.0
"""Schedules a suite's runs, and decides when a table has had enough of them."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from ..report import count
from ..steps import say
from . import summary
from .model import Block, Machine, Suite

# Runs each case of a block once. The second argument is the number of the repeat.
Round = Callable[[Block, int], None]

# If other work uses more than this share of the host's CPU time, the result says BUSY HOST.
BUSY = 0.15
# The fewest runs and boots before a table may stop. With fewer, a variance that is small by chance
# would end a table too often.
FEWEST = 40
FEWEST_BOOTS = 6
# Two boots of one kernel can differ by several percent for as long as they are up.
RUNS_PER_BOOT = 40
PROGRESS_SECONDS = 10


def _host_load(cpus: Sequence[int]) -> float:
    """Returns the share of time for which `cpus` are busy while this process sleeps briefly."""

    def ticks() -> tuple[int, int]:
        lines = (line.split() for line in Path("/proc/stat").read_text().splitlines())
        names = {f"cpu{cpu}" for cpu in cpus}
        rows = [list(map(int, line[1:9])) for line in lines if line[0] in names]
        return sum(map(sum, rows)), sum(times[3] + times[4] for times in rows)

    total, idle = ticks()
    time.sleep(0.3)
    later_total, later_idle = ticks()
    return 1 - (later_idle - idle) / (later_total - total) if later_total > total else 0


class Progress:
    """Counts the runs of one table, and decides when to stop.

    The decision uses only the width of the intervals. Stopping as soon as an interval excludes 1
    would sooner or later report a difference between two equal cases.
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
        # Stop only at the end of a boot, since a few runs say little about it, and only after two
        # boots, since one cannot show how boots differ.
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
            others = f", and of {count(len(left) - 1, 'other table')}" if len(left) > 1 else ""
            say(f"  ... {left[0].runs} runs of {left[0].block.title}{others}")
            said = time.monotonic()


def judge_races(block: Block) -> None:
    """Flags the cases whose threads did not always race, since such runs measure no contention.

    A case fails if that is true of at least half its runs. No single run is ever dropped.
    """
    for case in block.measured:
        unraced = sum(not sample.raced for sample in case.samples)
        if unraced and block.needs_race and case.threads > 1:
            detail = f"the threads did not race in {unraced} of {len(case.samples)} runs"
            if 2 * unraced >= len(case.samples):
                case.fail("inconclusive", detail)
            else:
                case.detail = detail


def _judge_control(block: Block) -> None:
    """Fails the baseline if the control had a violation, since both run the same code."""
    baseline, control = block.cases[0], block.control
    if control and control.failure in ("violation", "known defect") and not baseline.failure:
        baseline.fail(control.failure, control.detail)


def measure(
    suite: Suite, machine: Machine, confidence: float, session: AbstractContextManager[Round]
) -> None:
    if any(block.precision for block in suite.blocks):
        tables = count(len(suite.blocks), "table")
        say(f"{suite.name}: running {tables}, for up to {suite.limit_s} s each")
    else:
        cases, each = len(suite.measured), (suite.duration_ms + suite.warmup_ms) / 1000
        seconds = cases * suite.repeats * each
        runs = f"{suite.repeats} runs of {count(cases, 'case')}"
        say(f"{suite.name}: making {runs}, which takes {seconds:.0f} s or more")
    load, start = _host_load(machine.cpus), time.monotonic()
    # A user-space table may leave the guest's memory full. Such suites finish one table before they
    # start the next, so that this cannot slow the earlier tables.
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
