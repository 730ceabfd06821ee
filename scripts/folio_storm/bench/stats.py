# SPDX-License-Identifier: GPL-2.0
"""Confidence intervals. Rates are compared by their logarithms, so a/b and b/a agree."""

import math
from collections.abc import Sequence
from statistics import fmean, variance
from typing import NamedTuple


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def is_noise(self) -> bool:
        """Whether a ratio cannot be told from 1."""
        return self.low <= 1 <= self.high

    def against(self, least: float) -> str:
        return "met" if self.low >= least else "missed" if self.high < least else "undecided"


def _interval(log: float, error: float, freedom: float, confidence: float) -> Interval:
    from scipy.stats import t

    reach = float(t.ppf((1 + confidence) / 2, freedom)) * error
    return Interval(math.exp(log), math.exp(log - reach), math.exp(min(log + reach, 700)))


def mean(values: Sequence[float], confidence: float) -> Interval:
    """The geometric mean of two or more values, with Student's interval."""
    logs = [math.log(value) for value in values]
    return _interval(fmean(logs), math.sqrt(variance(logs) / len(logs)), len(logs) - 1, confidence)


def paired(new: Sequence[float], old: Sequence[float], confidence: float) -> Interval:
    """new/old, of runs made side by side: drift that both of a pair share cancels."""
    return mean([a / b for a, b in zip(new, old, strict=True)], confidence)


def unpaired(new: Sequence[float], old: Sequence[float], confidence: float) -> Interval:
    """new/old, of runs made apart, with Welch's interval."""
    sides = [[math.log(value) for value in side] for side in (new, old)]
    shares = [variance(side) / len(side) for side in sides]
    spread = sum(share**2 / (len(side) - 1) for share, side in zip(shares, sides, strict=True))
    freedom = sum(shares) ** 2 / spread if spread else 1
    return _interval(fmean(sides[0]) - fmean(sides[1]), math.sqrt(sum(shares)), freedom, confidence)
