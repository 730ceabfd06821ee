# SPDX-License-Identifier: GPL-2.0
"""The judges of a patch, in the order in which they run."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from . import analyze, explore, full
from .case import Case, Report, Status
from .result import Result


@dataclass(frozen=True)
class Judge:
    # The status that a changed function gets if this judge covers the whole change.
    status: Status
    # Runs the judge, given the reports of the earlier judges.
    run: Callable[[Case, Sequence[Report]], Report]
    # The kinds of violation that this judge reports and no earlier judge does.
    kinds: Sequence[str]
    boots: bool = False


JUDGES = (
    Judge(Status.EXPLORED, explore.judge, explore.KINDS),
    Judge(Status.ANALYZED, analyze.judge, analyze.KINDS),
    Judge(Status.RAN, full.judge, full.KINDS, boots=True),
)
KINDS = tuple(dict.fromkeys(kind for judge in JUDGES for kind in judge.kinds))


def run(
    case: Case,
    boot: bool = False,
    accept: Collection[Status] = (),
    show: Callable[[Report], object] = lambda report: None,
) -> Result:
    """Run the judges, and pass each report to `show` as soon as it is ready.

    A function whose status is in `accept` passes too.
    """
    began = time.monotonic_ns()
    reports: dict[Status, Report] = {}
    for judge in JUDGES:
        if boot or not judge.boots:
            reports[judge.status] = judge.run(case, list(reports.values()))
            show(reports[judge.status])
    return Result(case.change, reports, frozenset(accept), time.monotonic_ns() - began)
