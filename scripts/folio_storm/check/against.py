# SPDX-License-Identifier: GPL-2.0
"""Sorts the findings of two revisions of a patch into fixed, new and still there."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import StrEnum
from functools import cache as memoize

from .. import report
from ..races import explorer
from ..races.timeline import wrapped
from ..schema import Finding
from ..verdict import Verdict
from .case import Status
from .result import Result

# The `kind` of an unsettled site of the audit, which is not a violation.
UNSETTLED = "unsettled"
# Longer lists of scenarios or of unsettled sites are only counted.
MOST_NAMED = 4
FIELDS = ("kind", "case", "detail", "site", "scenario", "step", "allowed")


class Group(StrEnum):
    FIXED = "fixed"
    NEW = "new"
    STILL_THERE = "still_there"
    # The new revision does not have the finding, but the judge that found it did not finish there.
    NOT_SEEN = "not_seen"


Sorted = Mapping[Group, Sequence[Finding]]


def _findings(result: Result) -> list[Finding]:
    doubts = result.audit.doubts if result.audit else []
    return [*result.violations, *({"kind": UNSETTLED, **it} for it in doubts)]


def _name(finding: Finding) -> str:
    return str(finding.get("case") or finding["kind"])


def _label(finding: Finding) -> object:
    """Return a key that must be equal for two findings to be the same."""
    return _name(finding), finding.get("scenario"), finding.get("step")


def _sources(finding: Finding) -> list[str]:
    return [it["source"] for it in finding.get("path", ())]


def _lines_now(old: str, new: str) -> dict[int, range]:
    """Map each line number of `old` to the line numbers that it has become in `new`."""
    matcher = difflib.SequenceMatcher(None, old.split("\n"), new.split("\n"))
    found = {}
    for tag, start, end, new_start, new_end in matcher.get_opcodes():
        for line in range(start, end):
            same = new_start + line - start
            first, last = (same, same + 1) if tag == "equal" else (new_start, new_end)
            found[line + 1] = range(first + 1, last + 1)
    return found


def _matchers(old: Result, new: Result) -> Sequence[Callable[[Finding, Finding], bool]]:
    """Return the tests for whether two findings with one label are the same, strictest first."""

    @memoize
    def lines_now(file: str) -> dict[int, range]:
        return _lines_now(old.change.text(file), new.change.text(file))

    def is_in_place(was: Finding, now: Finding) -> bool:
        # The scenario alone identifies an explorer's finding, since a revision may rewrite all the
        # primitives.
        if was.get("scenario") or not (was["site"] and now["site"]):
            return True
        if was.get("step"):
            return bool(was["site"]["function"] == now["site"]["function"])
        file, line = was["site"]["file"], was["site"]["line"]
        return now["site"]["file"] == file and now["site"]["line"] in lines_now(file).get(line, ())

    def has_moved(was: Finding, now: Finding) -> bool:
        is_alike = was["detail"] == now["detail"] and _sources(was) == _sources(now)
        return is_alike and (len(_sources(was)) > 1 or was.get("function") == now.get("function"))

    return is_in_place, has_moved


def _was_sought(finding: Finding, new: Result) -> bool:
    """Return whether the check of the new revision got far enough to have found this again."""
    fields = new.fields
    if scenario := finding.get("scenario"):
        return all(it["complete"] for it in fields["scenarios"] if it["name"] == scenario)
    if step := finding.get("step"):
        steps = fields.get("steps", ())
        return any(it["name"] == step and it["verdict"] == Verdict.PASS for it in steps)
    function = finding.get("function")
    unjudged = {it.changed.name for it in new.functions if it.status == Status.NOT_JUDGED}
    return function not in unjudged or any(it["function"] == function for it in new.violations)


def sort(old: Result, new: Result) -> Sorted:
    gone, fresh, kept = _findings(old), _findings(new), list[Finding]()
    for is_same in _matchers(old, new):
        for now in list(fresh):
            same = (it for it in gone if _label(it) == _label(now) and is_same(it, now))
            if was := next(same, None):
                gone.remove(was)
                fresh.remove(now)
                kept.append(now)
    groups = {
        Group.FIXED: [it for it in gone if _was_sought(it, new)],
        Group.NEW: fresh,
        Group.STILL_THERE: kept,
        Group.NOT_SEEN: [it for it in gone if not _was_sought(it, new)],
    }
    # Leave out the findings that are only consequences of another finding.
    return {group: [it for it in same if not it.get("explained")] for group, same in groups.items()}


def json(old: Result, groups: Sorted) -> dict[str, object]:
    lists = {
        str(group): [{key: it.get(key) for key in FIELDS} for it in same]
        for group, same in groups.items()
    }
    return {"judged": list(old.change.description), "verdict": old.verdict, **lists}


def _entries(name: str, same: Sequence[Finding]) -> Iterator[str]:
    if scenarios := list(dict.fromkeys(it["scenario"] for it in same if it.get("scenario"))):
        many = report.count(len(scenarios), "scenario")
        named = f": {', '.join(scenarios)}" if len(scenarios) <= MOST_NAMED else ""
        yield f"{name}, in {many}{named}"
    others = [it for it in same if not it.get("scenario")]
    if name == UNSETTLED and len(others) > MOST_NAMED:
        yield f"{len(others)} unsettled sites"
        return
    for finding in others:
        site, step = finding["site"], finding.get("step")
        place = [f"in {site['function']}()", explorer.place(site)] if site else []
        yield ", ".join([name, *place, *([f"in the step '{step}'"] if step else [])])


def text(old: Result, groups: Sorted) -> Iterator[str]:
    yield from ("", f"Compared with the earlier revision, whose verdict is '{old.verdict}':")
    for group, found in groups.items():
        title = group.replace("_", " ")
        if found:
            yield f"  {title}:"
        elif group != Group.NOT_SEEN:
            yield f"  {title}: nothing"
        for name in dict.fromkeys(map(_name, found)):
            same = [it for it in found if _name(it) == name]
            yield from (wrapped(it, 4) for it in dict.fromkeys(_entries(name, same)))
