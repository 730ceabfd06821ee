# SPDX-License-Identifier: GPL-2.0
"""Presents the explorer's findings as text, and saves them as race files."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from .. import report, results
from ..verdict import Verdict
from . import cures, explorer, timeline
from .explorer import Exploration, Remark, Violation
from .timeline import wrapped

# After one of these, the count is wrong and anything may follow.
CORRUPTING = {
    *("use_after_free", "double_free", "get_on_frozen", "freeze_while_shared"),
    *("lost_reference", "leak"),
}


def explain(violations: Sequence[Violation]) -> list[Violation]:
    """Returns copies that say whether a more serious kind in the same scenario explains each.

    One bug shows up as many kinds, and only the most serious needs a timeline.
    """
    explained = list(violations)
    corrupted: set[str | None] = set()
    for kind in dict.fromkeys(it["kind"] for it in violations):
        same = {number: it for number, it in enumerate(violations) if it["kind"] == kind}
        for number, it in same.items():
            explained[number] = {
                **it,
                "explained": it["consequence"] or it.get("scenario") in corrupted,
            }
        if kind in CORRUPTING and not any(it.get("allowed") for it in same.values()):
            corrupted |= {it.get("scenario") for it in same.values()}
    return explained


def shortest(violations: Sequence[Violation], by_case: bool = False) -> list[Violation]:
    """Returns the first violation of each kind or case, preferring one that is not explained."""
    explained = violations if all("explained" in it for it in violations) else explain(violations)
    groups: dict[str, list[Violation]] = {}
    for violation in explained:
        name = explorer.label(violation) if by_case else violation["kind"]
        groups.setdefault(name, []).append(violation)
    return [min(same, key=lambda it: it["explained"]) for same in groups.values()]


def _save(violation: Violation, folder: Path, prefix: str) -> Violation:
    race = results.claim(folder, f"{prefix}{violation['kind']}.race")
    race.write_text(violation["race"])
    if not violation["litmus"]:
        return {**violation, "file": str(race)}
    litmus = results.claim(folder, race.with_suffix(".litmus").name)
    litmus.write_text(violation["litmus"])
    return {**violation, "file": str(race), "litmus_file": str(litmus)}


def saved(violations: Sequence[Violation], folder: Path, prefix: str = "") -> list[Violation]:
    """Saves the race of the first violation of each case, and returns the violations.

    Those that were saved have a `file` field in the result.
    """
    first = {id(it) for it in shortest(violations, by_case=True)}
    return [_save(it, folder, prefix) if id(it) in first else it for it in violations]


def _violation(violation: Violation, about: Mapping[str, str]) -> Iterator[str]:
    labels = [case] if (case := violation["case"]) else []
    if violation.get("allowed"):
        labels.append("allowed")
    if violation["known"]:
        labels.append(f"known defect: {violation['defect']}")
    label = f" ({', '.join(labels)})" if labels else ""
    yield wrapped(f"{violation['kind']}{label}: {violation['detail']}", 0)
    if site := violation["site"]:
        yield f"  at {explorer.place(site)}, in {site['function']}()"
    if scenario := violation.get("scenario"):
        yield wrapped(f"in the scenario '{scenario}': {about[scenario]}")
    if condition := violation.get("condition"):
        yield wrapped(condition)
    if table := timeline.interleaving(violation, numbered=not scenario):
        yield from ("", table)
    yield from ("", cures.line(explorer.label(violation)))
    if file := violation.get("file"):
        yield from ("", f"  This interleaving is saved as {file}")
    if file := violation.get("litmus_file"):
        yield f"  A litmus test for herd7 is saved as {file}"


def body(
    violations: Sequence[Violation],
    notes: Sequence[Remark],
    doubts: Sequence[Remark],
    about: Mapping[str, str],
) -> Iterator[str]:
    """Yields the lines of a report. `about` has the description of each scenario."""
    first = shortest(violations, by_case=True)
    for violation in first:
        if not violation["explained"]:
            yield from (*_violation(violation, about), "")
    shown = {it["kind"] for it in first if not it["explained"]}
    rest = (it for it in first if it["explained"])
    if more := dict.fromkeys(
        explorer.label(it) if it["kind"] in shown else it["kind"] for it in rest
    ):
        others = f"Other interleavings of the same races also show {', '.join(more)}."
        yield from (wrapped(others, 0), "")
    for word, remarks in (("note", notes), ("not judged", doubts)):
        yield from (wrapped(f"{word}: {explorer.describe(it)}", 0) for it in remarks)


def extent(orders: int, complete: bool) -> str:
    many = ("over " if orders >= 2**64 - 1 else "") + report.count(orders, "interleaving")
    return f"{many}. The search was {'exhaustive' if complete else 'NOT exhaustive'}"


def kinds(outcome: str, violations: Sequence[Violation]) -> list[str]:
    """Returns the kinds to name beside the verdict `outcome`.

    If only some cases of a kind are allowed, its cases are named instead.
    """
    first = shortest(violations, by_case=True)
    allowed, refused = (
        {it["kind"] for it in first if it.get("allowed") is how} for how in (True, False)
    )
    first = [it for it in first if outcome != Verdict.FAIL or not it.get("allowed")]
    named = [it for it in first if not it["explained"]] or first
    return [explorer.label(it) if it["kind"] in allowed & refused else it["kind"] for it in named]


def verdict(outcome: str, named: Sequence[str], remark: str = "") -> str:
    """Returns the last line of a report. It is never wrapped, so that a script can read it."""
    listed = ", ".join(dict.fromkeys(named))
    if listed and outcome != Verdict.FAIL:
        listed = f"allowing {listed}"
    reasons = "; ".join(filter(None, [listed, remark]))
    return f"verdict: {outcome}" + (f" ({reasons})" if reasons else "")


def exploration(result: Exploration) -> str:
    violations = result["violations"]["list"]
    lines = [timeline.title(Path(result["file"]).name, result["params"]), ""]
    lines += body(violations, result["notes"], result["doubts"], {})
    lines.append(f"Explored {extent(result['orders'], result['complete'])}.")
    return "\n".join([*lines, verdict(result["verdict"], kinds(result["verdict"], violations))])
