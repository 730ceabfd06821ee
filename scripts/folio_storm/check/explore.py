# SPDX-License-Identifier: GPL-2.0
"""The first judge: every interleaving of every scenario, on the tree's own C."""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import cast

from ..build import preflight
from ..errors import SetupError
from ..paths import SCRIPTS
from ..races import explorer, files, findings
from ..races.explorer import Exploration, Remark, Run, Violation
from ..userspace.changes import Comparison, Key, Variant
from ..userspace.objects import Request
from ..verdict import Verdict
from .case import Case, Report

SCENARIOS = SCRIPTS / "scenarios"
# The most telling first. A broken count also differs from mainline, which then says nothing new.
KINDS = (
    *("crash", "hang", "use_after_free", "double_free", "wrong_destructor", "get_on_frozen"),
    *("freeze_while_shared", "lost_reference", "leak", "stale_payload", "assertion"),
    *("differs_from_mainline", "write_to_readonly", "gettable_dead_page"),
)

# By variant, and by tree: 0 is the baseline. Only the first run of each is reported.
Runs = dict[tuple[int, int], list[Run]]


def about(scenario: str) -> str:
    """What its first comment says."""
    return (SCENARIOS / f"{scenario}.race").read_text().partition("\n")[0].removeprefix("# ")


def _explore(
    case: Case,
    variant: Variant,
    baseline: bool = False,
    flipped: Sequence[str] = (),
    pattern: str = "*.race",
) -> Run:
    request = Request.of(case.target, case.change)
    if baseline:
        # It is compared with the tree that lacks our own series, whose boot code has to run too.
        before = replace(case.change.before, edits=case.change.theirs.under)
        request = replace(request, change=before)
    request = replace(request, settings=variant.settings, required={}, flipped=tuple(flipped))
    return explorer.explore_tree(request, files.read(sorted(SCENARIOS.glob(pattern))))


def _results(run: Run) -> Iterator[Exploration]:
    for result in run.results:
        if isinstance(result, str):
            raise SetupError(f"the explorer refused a scenario: {result}")
        yield result


def _compare(case: Case, runs: Runs) -> Comparison:
    marks = {
        key: [{"program": it.object.program, "ran": it.ran} for it in same if it.object]
        for key, same in runs.items()
    }
    return case.trees.compare(marks)


def _try(runs: list[Run], other: Run, how: str) -> Iterator[Remark]:
    """Count what `other` ran, if nothing went wrong there.

    What does go wrong is no violation, since the patched kernel may never do what `other` did.
    """
    found = [it["kind"] for result in _results(other) for it in result["violations"]["list"]]
    if found:
        yield Remark(detail=f"{how}, a scenario shows {min(found, key=KINDS.index)}", site=None)
    elif all(it["complete"] for it in _results(other)):
        runs.append(other)


def _go_further(case: Case, runs: Runs, comparison: Comparison) -> Iterator[Remark]:
    """Explore the other side of the patch's new variables, and the optional scenarios."""
    for (number, _), same in runs.items():
        variant = case.trees.variants[number]
        if names := [name for where, name in comparison.switches if where == number]:
            how = f"with {' and '.join(names)} set the other way"
            yield from _try(same, _explore(case, variant, flipped=names), how)
        for name in (it.name for it in comparison.changed if it.unexplored):
            if (SCENARIOS / f"{name}.optional").exists():
                how = f"when {name}() is given other arguments"
                yield from _try(same, _explore(case, variant, pattern=f"{name}.optional"), how)


def _run(case: Case) -> tuple[Runs, Comparison, list[Remark]]:
    base = case.trees.variants[0]
    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(case.trees.compile)
        runs = {(0, 1): [_explore(case, base)]}
        preflight.left_behind(base.trees[1], case.change.theirs)
        compiled.result()
    built = runs[0, 1][0].object
    for number, variant in enumerate(case.trees.variants):
        # The configs that turn everything on are for reading, and cannot run outside a kernel.
        runnable = variant.settings.rest == base.settings.rest
        if number and runnable and built and not built.inputs.isdisjoint(variant.seen[1]):
            runs[number, 1] = [_explore(case, variant)]
    comparison = _compare(case, runs)
    notes = list(_go_further(case, runs, comparison))
    if any(len(same) > 1 for same in runs.values()):
        comparison = _compare(case, runs)
    for number in comparison.baselines:
        runs[number, 0] = [_explore(case, case.trees.variants[number], baseline=True)]
    return runs, _compare(case, runs) if comparison.baselines else comparison, notes


def _distinct(remarks: Sequence[Remark]) -> list[Remark]:
    """The first of each that says where it is."""
    first: dict[str, Remark] = {}
    for remark in sorted(remarks, key=lambda it: not it["site"]):
        first.setdefault(remark["detail"], remark)
    return list(first.values())


def _violations(explored: Sequence[Exploration], allow: Collection[str]) -> list[Violation]:
    def rank(it: Violation) -> tuple[bool, int, int, int]:
        return it["consequence"], KINDS.index(it["kind"]), len(it["trace"]), len(it["race"])

    found = (
        cast(
            Violation, {**it, "scenario": Path(result["file"]).stem, "allowed": it["kind"] in allow}
        )
        for result in explored
        for it in result["violations"]["list"]
    )
    return findings.explain(sorted(found, key=rank))


def judge(case: Case, _earlier: Sequence[Report]) -> Report:
    runs, comparison, notes = _run(case)
    explored = [it for (_, patched), same in runs.items() if patched for it in _results(same[0])]
    if found := _violations(explored, case.allow):
        found = findings.saved(found, case.folder())
    notes += _distinct([it for result in explored for it in result["notes"]])
    doubts = _distinct([it for result in explored for it in result["doubts"]])
    orders, complete = sum(it["orders"] for it in explored), all(it["complete"] for it in explored)
    names = [Path(it["file"]).stem for it in explored]

    functions: dict[Key, str | None] = {it.key: it.unexplored for it in comparison.changed}
    if not complete:
        functions = {key: it or "the search was not exhaustive" for key, it in functions.items()}
    lines = list(findings.body(found, notes, doubts, {it: about(it) for it in names}))
    lines.append(f"Explored {len(explored)} scenarios in {findings.extent(orders, complete)}.")
    failed = any(not it["allowed"] for it in found)
    before, after = (it.config for it in case.trees.variants[0].trees)
    return Report(
        text="\n".join(lines),
        violations=found,
        kinds=findings.kinds(Verdict.of(failed=failed, doubted=False), found),
        doubts=doubts,
        notes=notes,
        changed=comparison.changed,
        functions=functions,
        fields={
            "scenarios": [
                {"name": name}
                | {key: result[key] for key in ("verdict", "orders", "states", "complete")}
                for name, result in zip(names, explored, strict=True)
            ],
            "orders": orders,
            "complete": complete,
            "options": {name: value for name, value in after.items() if name not in before},
        },
    )
