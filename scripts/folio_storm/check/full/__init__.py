# SPDX-License-Identifier: GPL-2.0
"""The judge of `--full`, which builds and boots the user's kernel and runs the loads in it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ...loads.table import LOADS
from ...races import explorer
from ...track import subject
from ...userspace.changes import Changed, Key
from ..case import Case, Report
from . import baseline, passes, steps, tracking
from .guests import Guests
from .session import Session

# The explorer and the analyzer already list the other kinds that the tracker reports.
KINDS = ("no_progress", "wrong_folio")


def _functions(
    case: Case, session: Session, changed: Sequence[Changed], is_sound: bool
) -> dict[Key, str | None]:
    """Maps each changed function to why the loads did not cover its change, or else to None."""
    if not is_sound:
        return {it.key: "the booted kernel did not pass every step" for it in changed}
    if not changed:
        return {}
    comparison = case.trees.compare({}, (None, session.coverage()))
    if comparison.baselines:
        before = baseline.coverage(session, changed, case.folder())
        comparison = case.trees.compare({}, (before, session.coverage()))
    return {it.key: it.unexplored for it in comparison.changed if it.is_function}


def judge(case: Case, earlier: Sequence[Report]) -> Report:
    explored, folder = earlier[0], case.folder()
    changed = tracking.functions(explored.changed)
    built = subject.patched(case.target, case.trees, changed, folder)
    with Guests(built.target, built.kernel, folder, case.allow) as guests:
        session, booted = (
            tracking.begin(guests, case.target, built, changed, None),
            time.monotonic_ns(),
        )
        loads = passes.plan(session, tracking.possible(session, LOADS))
        loads = tracking.with_progress(
            session, loads, changed if case.change.theirs.files else None, folder
        )
        found = cast(Sequence[explorer.Violation], explored.violations)
        made = steps.run(guests, steps.table(guests, found, tracking.until_failure(loads)))
    report = tracking.to_report(session, made, list(steps.left_out(guests)))
    is_sound = not report.doubts and all(it["allowed"] for it in report.violations)
    unexplored = [it for it in changed if explored.functions[it.key]]
    return replace(
        report,
        functions=_functions(case, session, unexplored, is_sound),
        fields={**report.fields, "booted_ns": time.monotonic_ns() - booted},
    )
