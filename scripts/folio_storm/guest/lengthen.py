# SPDX-License-Identifier: GPL-2.0
"""Repeats a storm for longer and longer, until it has shown what it is run for.

On a busy host the guest's CPUs seldom run at once, so a short storm may end before its race has
happened, or before an injected fault has arrived.
"""

from collections.abc import Callable
from typing import TypeVar

from ..schema import ModuleResult
from ..verdict import Verdict

Result = TypeVar("Result")


def is_conclusive(result: ModuleResult) -> bool:
    return result["verdict"] != Verdict.INCONCLUSIVE


def until(
    enough: Callable[[Result], bool],
    storm: Callable[[int], Result],
    first_ms: int,
    longest_ms: int,
    growth: int = 4,
) -> list[Result]:
    """Calls `storm(duration_ms)` until a result is `enough`, or a storm has lasted `longest_ms`.

    Returns the results of all the storms, of which there is at least one.
    """
    duration_ms, results = first_ms, [storm(first_ms)]
    while not enough(results[-1]) and duration_ms < longest_ms:
        duration_ms = min(duration_ms * growth, longest_ms)
        results.append(storm(duration_ms))
    return results
