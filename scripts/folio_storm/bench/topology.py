# SPDX-License-Identifier: GPL-2.0
"""Finds where threads spill onto another socket or SMT, and chooses the thread counts to time."""

from collections.abc import Sequence
from itertools import pairwise

from ..guest.topology import Place, places

__all__ = ["MOST_POINTS", "Place", "boundaries", "places", "thread_counts"]

# The most thread counts in a sweep. This bounds a sweep's time on a large machine.
MOST_POINTS = 12


def boundaries(order: Sequence[Place]) -> dict[int, str]:
    """Maps the first thread on each further socket or SMT level to its name, counting from 1."""
    marks = {}
    for number, (last, place) in enumerate(pairwise(order), 2):
        if place.sibling != last.sibling:
            marks[number] = "SMT" if place.sibling == 1 else f"SMT {place.sibling + 1}"
        elif place.socket != last.socket and not place.sibling:
            marks[number] = f"socket {len({p.socket for p in order[:number]})}"
    return marks


def thread_counts(cpus: int, marks: dict[int, str]) -> list[int]:
    """Returns the thread counts of a sweep: on a small machine, all of them.

    On a large machine they are 1, 2, `cpus` and both sides of the boundaries in `marks`. The
    remaining points split the widest gaps.
    """
    # The second socket and SMT matter most, if there are too many boundaries for all.
    edges = sorted(marks, key=lambda number: marks[number] not in ("socket 2", "SMT"))[:3]
    chosen = {1, min(2, cpus), cpus, *edges, *(number - 1 for number in edges)}
    while len(chosen) < min(cpus, MOST_POINTS):
        known = sorted(chosen)
        gaps = [(low, high) for low, high in pairwise(known) if high - low > 1]
        low, high = max(gaps, key=lambda gap: gap[1] / gap[0])
        chosen.add(max(low + 1, round((low * high) ** 0.5)))
    return sorted(chosen)
