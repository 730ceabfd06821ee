# SPDX-License-Identifier: GPL-2.0
"""What the steps in a booted kernel found, as text."""

from collections.abc import Iterator, Sequence

from ...races import cures
from ...races.timeline import wrapped
from ...report import table
from ...schema import Finding
from ...track import findings
from .guests import Guests
from .outcome import Step

SUMMARY_WIDTH = 40
# Later findings are mostly the same bug again, by another path.
MOST_TRACKED = 3


def _has_orders(found: Finding) -> bool:
    """In other workloads, what was expected and found of a free is not an order."""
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
            first = f"the first is PFN {found['folio']:#x}, whose word is {found['word']:#x}"
            yield f"  {found['found']:,} of them; {first}"
        elif found["kind"] == "wrong_destructor" and _has_orders(found):
            yield f"  it has order {found['expected']}, and was freed with {found['found']}"
        yield cures.line(found["kind"])
    if keys := next((it["keys"] for it in step.outcome.violations if "keys" in it), None):
        yield f"  folio-storm run {keys}"


def _row(step: Step) -> list[str]:
    summary = step.outcome.summary
    brief = summary if len(summary) <= SUMMARY_WIDTH else "see above"
    return [step.name, step.verdict.replace("fail", "FAIL"), brief]


def report(
    steps: Sequence[Step], guests: Guests, left_out: Sequence[str], remarks: Sequence[str]
) -> str:
    lines = [""]
    for step in steps:
        lines += _evidence(step)
        if len(step.outcome.summary) > SUMMARY_WIDTH:
            lines.append(wrapped(f"{step.name}: {step.outcome.summary}", 0))
        if step.is_allowed and step.doubt:
            lines.append(wrapped(f"not seen, in {step.name}: {step.doubt}", 0))
        if lines[-1]:
            lines.append("")
    lines += [table([["step", "verdict", ""], *map(_row, steps)]), ""]
    lines += (wrapped(it, 0) for it in remarks)
    lines.append(wrapped(f"The guest was {guests.description}.", 0))
    if left_out:
        cure = " --machine vng has them." if guests.target.machine == "uml" else ""
        lines.append(wrapped(f"That leaves out {'; '.join(left_out)}.{cure}", 0))
    return "\n".join(lines)
