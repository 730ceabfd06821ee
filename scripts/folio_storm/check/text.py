# SPDX-License-Identifier: GPL-2.0
"""The first and the last lines of a check. Each judge words its own findings."""

from collections.abc import Iterable, Iterator, Sequence

from .. import report
from ..analyze.raw import text as raw
from ..races import findings
from ..races.timeline import wrapped
from ..verdict import Verdict
from .case import Status
from .result import Result

# With more than this, the unrelated functions are only counted.
MOST_UNRELATED = 8
ANALYZED = (
    "No fault was found on the paths of an analyzed function, but that is no proof. "
    "--accept analyzed lets it pass."
)


def judged(description: Sequence[str]) -> str:
    return "\n".join([f"Judging {description[0]}", *(f"  {line}" for line in description[1:]), ""])


def _functions(result: Result) -> Iterator[str]:
    crowded = result.counts.get(Status.UNRELATED, 0) > MOST_UNRELATED
    shown = [it for it in result.functions if not (crowded and it.status == Status.UNRELATED)]
    if shown:
        yield from ("", "What the patch changes:")
    for function in shown:
        changed = function.changed
        name = f"{changed.name}()" if changed.is_function else changed.name
        place = f"{changed.file}:{changed.line}" if changed.line else changed.file
        yield f"  {function.status:<11} {name}, {place}"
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
    """`more` lines go just above the verdict."""
    remarks, lines = [_remark(result)], list[str]()
    if result.audit and result.audit.sites:
        lines += ("", *raw.listing(result.audit, is_brief=True))
        remarks += raw.remarks(result.audit) if result.verdict != Verdict.FAIL else ()
    last = findings.verdict(result.verdict, list(result.kinds), "; ".join(filter(None, remarks)))
    lines += _functions(result)
    if result.verdict == Verdict.INCONCLUSIVE and any(
        it.status == Status.ANALYZED for it in result.unsettled
    ):
        lines.append(wrapped(ANALYZED, 0))
    return "\n".join([*lines, *more, last])
