# SPDX-License-Identifier: GPL-2.0
"""Confidence intervals. Rates are compared by their logarithms, so a/b and b/a agree."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from statistics import fmean, variance
from typing import NamedTuple

# A long series is split into this many batches of consecutive runs, with at least four runs each.
BATCHES = 30


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def is_noise(self) -> bool:
        """Whether the interval of a ratio includes 1."""
        return self.low <= 1 <= self.high

    @property
    def reach(self) -> float:
        """How far the interval extends above its value, as a fraction of the value."""
        return self.high / self.value - 1

    def against(self, least: float) -> str:
        return "met" if self.low >= least else "missed" if self.high < least else "undecided"


class Spread(NamedTuple):
    """The variance of a mean of logarithms, and the degrees of freedom of that estimate."""

    variance: float
    freedom: float


def _interval(log: float, spread: Spread, confidence: float) -> Interval:
    from scipy.special import stdtrit

    reach = float(stdtrit(spread.freedom, (1 + confidence) / 2)) * math.sqrt(spread.variance)
    return Interval(math.exp(log), math.exp(log - reach), math.exp(min(log + reach, 700)))


def _by_boots(logs: Sequence[float], boots: Sequence[object]) -> list[list[float]]:
    groups = groupby(zip(boots, logs, strict=False), lambda pair: pair[0])
    return [[log for _, log in group] for _, group in groups]


def _spread(logs: Sequence[float], confidence: float, boots: Sequence[object]) -> Spread:
    """Estimates the variance of the mean of `logs`, and returns the most cautious estimate.

    Consecutive short runs see the same state of the host, so they are not independent. Besides the
    estimate from single runs, a long series therefore gets one from the means of its batches, and
    another from the means of its boots. `boots` gives the boot of each value.
    """
    found = [Spread(variance(logs) / len(logs), len(logs) - 1)]
    if len(logs) >= 4 * BATCHES:
        edges = (len(logs) * number // BATCHES for number in range(BATCHES + 1))
        means = [fmean(logs[start:end]) for start, end in pairwise(edges)]
        found.append(Spread(variance(means) / BATCHES, BATCHES - 1))
    if len(groups := _by_boots(logs, boots)) > 1:
        # Every boot counts equally towards the variance between boots. But a boot with few runs has
        # little weight in the mean, and so does less to average that variance out.
        weight = sum((len(it) / len(logs)) ** 2 for it in groups)
        found.append(Spread(variance(map(fmean, groups)) * weight, len(groups) - 1))
    return max(found, key=lambda it: _interval(0, it, confidence).high)


def mean(values: Sequence[float], confidence: float, boots: Sequence[object] = ()) -> Interval:
    """Returns the geometric mean of two or more values, with Student's interval."""
    logs = [math.log(value) for value in values]
    return _interval(fmean(logs), _spread(logs, confidence, boots), confidence)


def paired(
    new: Sequence[float], old: Sequence[float], confidence: float, boots: Sequence[object] = ()
) -> Interval:
    """Returns new/old for runs that were made in pairs. Drift that a pair shares cancels out."""
    return mean([a / b for a, b in zip(new, old, strict=True)], confidence, boots)


def unpaired(
    new: Sequence[float],
    old: Sequence[float],
    confidence: float,
    boots: tuple[Sequence[object], Sequence[object]] = ((), ()),
) -> Interval:
    """Returns new/old for runs that were made separately, with Welch's interval.

    `boots` gives the boot of each new run, and the boot of each old run.
    """
    sides = [[math.log(value) for value in side] for side in (new, old)]
    spreads = [_spread(logs, confidence, its) for logs, its in zip(sides, boots, strict=True)]
    total = sum(it.variance for it in spreads)
    doubt = sum(it.variance**2 / it.freedom for it in spreads)
    spread = Spread(total, total**2 / doubt if doubt else 1)
    several = [groups for it in zip(sides, boots, strict=True) if (groups := _by_boots(*it))[1:]]
    if len(several) == 1:
        # The side with one boot is taken to vary between boots as the other does.
        spread = Spread(total + variance(map(fmean, several[0])), len(several[0]) - 1)
    return _interval(fmean(sides[0]) - fmean(sides[1]), spread, confidence)


def too_many_misses(misses: int, intervals: int, confidence: float) -> bool:
    """Returns whether correct intervals have less than a 1% chance of this many `misses`."""
    from scipy.stats import binom

    return bool(binom.sf(misses - 1, intervals, 1 - confidence) < 0.01)
