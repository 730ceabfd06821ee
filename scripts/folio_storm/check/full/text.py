# SPDX-License-Identifier: GPL-2.0
"""Formats what the steps in a booted kernel have found."""

from collections.abc import Iterator, Sequence

from ...races import cures
from ...races.timeline import wrapped
from ...report import count, table
from ...schema import Finding
from ...track import findings
from ...verdict import Verdict
from .guests import Guests
from .outcome import Step

SUMMARY_WIDTH = 40
# Later findings are mostly the same bug again, by another path.
MOST_TRACKED = 3


def _has_orders(found: Finding) -> bool:
    """Whether `expected` and `found` are page orders, as they are only under workload=callers."""
    return "workload=callers" in found.get("keys", "").split() and found["expected"] is not None


def _evidence(step: Step) -> Iterator[str]:
    tracked = [it for it in step.outcome.violations if "command" in it]
    for found in tracked[:MOST_TRACKED]:
        yield from (*findings.text(found), "")
    if more := len(tracked[MOST_TRACKED:]):
        yield f"--json has {more} more of the tracker's findings."
    others = [it for it in step.outcome.violations if it not in tracked]
    firsts = {(it["kind"], it["detail"]): it for it in reversed(others)}
    for found in reversed(firsts.values()):
        headline, *console = found["detail"].split("\n")
        yield wrapped(f"{found['kind']}, in {step.name}: {headline}", 0)
        yield from (f"  {line}" for line in console)
        if found["kind"] == "gettable_dead_page":
            first = f"PFN {found['folio']:#x}, whose _refcount is {found['word']:#x}"
            yield f"  Found {count(found['found'], 'such page')}. The first is {first}."
        elif found["kind"] == "wrong_destructor" and _has_orders(found):
            yield f"  The page has order {found['expected']}, but was freed as {found['found']}."
        yield cures.line(found["kind"])
    if keys := next((it["keys"] for it in step.outcome.violations if "keys" in it), None):
        yield f"  To repeat it: folio-storm run {keys}"


def _programs(step: Step) -> Iterator[str]:
    """Names each program of a suite that did not pass in its first run."""
    if not (others := [it for it in step.outcome.programs if not it.passed_at_once]):
        return
    yield f"These programs of {others[0].suite} did not pass in their first run:"
    labels = {Verdict.PASS: "note", Verdict.INCONCLUSIVE: "inconclusive", Verdict.FAIL: "FAIL"}
    yield from (wrapped(f"{labels[it.judgement.verdict]}: {it.sentence}") for it in others)
    if log := next((it.history.first.log for it in others if it.history.first.log), None):
        yield f"Their output is in {log}"


def _row(step: Step) -> list[str]:
    summary = step.outcome.summary
    brief = summary if len(summary) <= SUMMARY_WIDTH else "see above"
    return [step.name, step.verdict.replace("fail", "FAIL"), brief]


def report(
    steps: Sequence[Step], guests: Guests, left_out: Sequence[str], remarks: Sequence[str]
) -> str:
    lines = [""]
    for step in steps:
        lines += (*_evidence(step), *_programs(step))
        if len(step.outcome.summary) > SUMMARY_WIDTH:
            lines.append(wrapped(f"{step.name}: {step.outcome.summary}", 0))
        if step.is_allowed and step.doubt:
            lines.append(wrapped(f"The step '{step.name}' is inconclusive: {step.doubt}", 0))
        if lines[-1]:
            lines.append("")
    lines += [table([["step", "verdict", ""], *map(_row, steps)]), ""]
    lines += (wrapped(it, 0) for it in remarks)
    lines.append(wrapped(f"The guest was {guests.description}.", 0))
    if left_out:
        advice = " Use --machine vng to include them." if guests.target.machine == "uml" else ""
        lines.append(wrapped(f"This guest could not run {'; '.join(left_out)}.{advice}", 0))
    return "\n".join(lines)
