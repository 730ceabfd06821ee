# SPDX-License-Identifier: GPL-2.0
"""The first and the last lines that `check` prints. Each judge formats its own findings."""

from collections.abc import Iterable, Iterator, Sequence

from .. import report
from ..analyze.raw import text as raw
from ..races import findings
from ..races.timeline import wrapped
from ..verdict import Verdict
from .case import Status
from .result import Result

# If there are more unrelated functions than this, they are counted but not listed.
MOST_UNRELATED = 8
ANALYZED = (
    "'analyzed' means that static analysis found no bug, but that no test ran all of the changed "
    "code. The analysis cannot see races or a wrong expected count. Use --accept analyzed to let "
    "such a function pass."
)
TRY_FULL = "--full tries to run the code in a booted kernel."


def judged(description: Sequence[str]) -> str:
    return "\n".join([f"Judging {description[0]}", *(f"  {line}" for line in description[1:]), ""])


def _functions(result: Result) -> Iterator[str]:
    crowded = result.counts.get(Status.UNRELATED, 0) > MOST_UNRELATED
    shown = [it for it in result.functions if not (crowded and it.status == Status.UNRELATED)]
    if shown:
        yield from ("", "What the patch changes:")
    for function in shown:
        changed = function.changed
        place = report.place(changed.file, changed.line)
        yield f"  {function.status:<11} {changed.label}, {place}"
        if function.status == Status.NOT_JUDGED:
            yield wrapped(function.reason or "", 14)


def _remark(result: Result) -> str:
    if result.verdict == Verdict.FAIL:
        return ""
    if not result.change.theirs.files:
        return "nothing differs from the baseline"
    if not result.functions:
        return "no function's code differs from the baseline"
    states = (f"{number} {status.replace('_', ' ')}" for status, number in result.counts.items())
    return f"{report.count(len(result.functions), 'function')}: {', '.join(states)}"


def summary(result: Result, more: Iterable[str] = ()) -> str:
    """Return the list of changed functions and the verdict, with `more` lines between them."""
    remarks, lines = [_remark(result)], list[str]()
    if result.audit and result.audit.sites:
        lines += ("", *raw.listing(result.audit, is_brief=True))
        remarks += raw.remarks(result.audit) if result.verdict != Verdict.FAIL else ()
    last = findings.verdict(result.verdict, list(result.kinds), "; ".join(filter(None, remarks)))
    lines += _functions(result)
    if result.verdict == Verdict.INCONCLUSIVE and any(
        it.status == Status.ANALYZED for it in result.blocking
    ):
        has_booted = Status.RAN in result.reports
        lines.append(wrapped(ANALYZED if has_booted else f"{ANALYZED} {TRY_FULL}", 0))
    return "\n".join([*lines, *more, last])
