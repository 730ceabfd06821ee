# SPDX-License-Identifier: GPL-2.0
"""Computes the figures that tables, CSV and plots show from the samples."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean, median

from ..errors import Exit
from ..verdict import Verdict
from . import stats
from .model import Bench, Block, Case, Goal, Suite
from .stats import Interval

# Each of these figures is one counter divided by the sum of the listed counters.
SHARES = {
    "retries_per_op": ("cas_retries", ["ops"]),
    "resets_per_op": ("resets", ["ops"]),
    "lost_claims_per_free": ("lost_claims", ["frees"]),
    "freeze_success": ("freezes", ["freezes", "failed_freezes"]),
    "freezes_per_s": ("freezes", ["seconds"]),
    "reclaimed_per_op": ("reclaimed", ["ops"]),
}
GAUGES = ("p50_ns", "p99_ns", "memory_bytes", "peak_bytes", "wall_ns", "remover_ns", "unfreed_ns")
FIGURES = ("ns_per_op", "fairness", *SHARES, *GAUGES)


@dataclass(frozen=True)
class Row:
    case: Case
    rate: Interval | None
    """The operations per second of all threads together."""
    ratio: Interval | None
    figures: dict[str, float]


@dataclass(frozen=True)
class Change:
    """The comparison of one case between two saved results."""

    suite: str
    block: Block
    old: Row
    new: Row
    ratio: Interval | None

    @property
    def has_one_boot(self) -> bool:
        """Whether both results come from a single boot, so that neither shows how boots differ."""
        cases = self.old.case, self.new.case
        return self.new.case.program != "ops" and all(len(set(_boots(it))) < 2 for it in cases)


def _rates(case: Case) -> list[float]:
    return [sample.rate for sample in case.samples]


def _boots(case: Case) -> list[int | None]:
    return [sample.boot for sample in case.samples]


def ratio(case: Case, baseline: Case, confidence: float) -> Interval | None:
    if case is baseline or not (case.samples and baseline.samples):
        return None
    return stats.paired(_rates(case), _rates(baseline), confidence, _boots(case))


def row(case: Case, baseline: Case, confidence: float) -> Row:
    if not case.samples:
        return Row(case, None, None, {})
    rate = stats.mean(_rates(case), confidence, _boots(case))
    figures = {"ns_per_op": case.samples[0].workers * 1e9 / rate.value}
    if case.samples[0].workers > 1:
        figures["fairness"] = fmean(sample.fairness for sample in case.samples)
    totals: defaultdict[str, float] = defaultdict(float)
    for sample in case.samples:
        own = {"ops": sample.ops, "seconds": sample.elapsed_ns / 1e9}
        for name, amount in (sample.counters | own).items():
            totals[name] += amount
    for name, (part, whole) in SHARES.items():
        if part in totals and (count := sum(totals.get(counter, 0) for counter in whole)):
            figures[name] = totals[part] / count
    for name in GAUGES:
        if values := [sample.gauges[name] for sample in case.samples if name in sample.gauges]:
            figures[name] = median(values)
    return Row(case, rate, ratio(case, baseline, confidence), figures)


def rows(block: Block, confidence: float) -> list[Row]:
    return [row(case, block.cases[0], confidence) for case in block.cases]


def control(block: Block, confidence: float) -> Row | None:
    return row(block.control, block.cases[0], confidence) if block.control else None


def controls(suite: Suite, confidence: float) -> list[Interval]:
    found = (control(block, confidence) for block in suite.blocks)
    return [it.ratio for it in found if it and it.ratio]


def precision(block: Block, confidence: float) -> float:
    """Returns the reach of the widest ratio's interval, or the rate's if there is only one case."""
    baseline, *others = block.measured
    found = [ratio(case, baseline, confidence) for case in others]
    if not others:
        found = [row(baseline, baseline, confidence).rate]
    return max((it.reach for it in found if it), default=0)


def pays_for_allocator(block: Block, case: Case) -> bool:
    """Returns whether `case` calls the page allocator, which the other cases of `block` do not.

    Only the `kernel` protocol really frees pages, so its rate cannot be compared with the others.
    """
    frees = block.workload in ("mix", "churn") and len(block.cases) > 1
    return frees and "protocol=kernel" in case.words.split()


def judge(suite: Suite, goal: Goal, confidence: float) -> tuple[Interval | None, str]:
    """Returns the measured ratio, and "met", "missed", "undecided" or "not measured"."""
    found = None
    for block in suite.blocks:
        cases = {case.subject: case for case in block.cases if case.threads == goal.threads}
        if {goal.subject, goal.baseline} <= cases.keys() and goal.workload in (
            None,
            block.workload,
        ):
            found = ratio(cases[goal.subject], cases[goal.baseline], confidence)
    return found, found.against(goal.least) if found else "not measured"


def changes(old: Bench, new: Bench, confidence: float) -> tuple[list[Change], int]:
    """Compares the cases that both results have. Also returns the number of other cases."""

    def index(bench: Bench) -> dict[tuple[str, str, str, int], tuple[Block, Case]]:
        return {
            (suite.name, block.workload, case.subject, case.threads): (block, case)
            for suite in bench.suites
            for block in suite.blocks
            for case in block.cases
        }

    before, after = index(old), index(new)
    found = []
    for key, (block, case) in after.items():
        if key in before:
            was = before[key][1]
            change = None
            if case.samples and was.samples:
                boots = _boots(case), _boots(was)
                change = stats.unpaired(_rates(case), _rates(was), confidence, boots)
            sides = row(was, was, confidence), row(case, case, confidence)
            found.append(Change(key[0], block, *sides, change))
    return found, len(before.keys() ^ after.keys())


def status(bench: Bench) -> Exit:
    failures = {case.failure for suite in bench.suites for case in suite.cases}
    return Verdict.of(failed="violation" in failures, doubted="inconclusive" in failures).status
