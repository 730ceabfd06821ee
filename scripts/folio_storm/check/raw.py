# SPDX-License-Identifier: GPL-2.0
"""Runs the audit of raw counts if the dead value of the patched tree is not 0."""

from ..analyze import findings
from ..analyze.raw import audit
from ..races.timeline import wrapped
from .case import Case, Report


def judge(case: Case) -> Report:
    change = case.change
    trees = audit.readings(case.target, change, case.trees) if change.theirs.files else []
    after = next((it for it in trees if it.has_moved), None)
    if not after:
        if all(it.dead for it in trees):
            return Report()
        doubt = audit.NOT_FOUND
        return Report(text=wrapped(f"not judged: {doubt['detail']}", 0), doubts=[doubt])
    before = audit.reading(case.target, change.theirs.before, after.library.settings[0])
    found = audit.of_a_patch(case.target, before, after)
    violations = found.violations(after, case.allow)
    return Report(
        text="\n".join(line for it in violations for line in findings.text(it)),
        violations=violations,
        audit=found.reviewed(case.reviews),
    )
