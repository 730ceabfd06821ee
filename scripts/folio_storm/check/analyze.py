# SPDX-License-Identifier: GPL-2.0
"""The second judge, which follows every path of each changed function and its affected callers.

It also runs the audit of raw counts, which uses the same analyzer.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import report
from ..analyze import findings
from ..analyze.library import Library, server
from ..analyze.raw import audit
from ..userspace import analyzer
from ..userspace.changes import Changed, Key, Variant
from . import raw
from .case import Case, Report

KINDS = (*findings.KINDS, *audit.KINDS)


def follow(sides: Sequence[Library], variant: Variant, changed: Sequence[Changed]) -> Any:
    """Return the analyzer's answer for the functions that have changed under one config."""
    units = [list(dict.fromkeys(it.unit.file for it in seen.values())) for seen in variant.seen]
    request = {"units": units, "changed": [(it.key, it.origin) for it in changed]}
    return analyzer.ask("patch", request, server(sides))


def _paths(case: Case, explored: Report) -> Report:
    changed = [it for it in explored.changed if it.related and it.is_function]
    if not [it for it in changed if explored.functions[it.key]]:
        return Report()
    sides = [Library(case.target, it) for it in (case.change.theirs.before, case.change.theirs)]
    functions: dict[Key, str | None] = dict.fromkeys(it.key for it in changed)
    found = []
    for number, variant in enumerate(case.trees.variants):
        if here := [it for it in changed if number in it.variants]:
            answer = follow(sides, variant, here)
            found += answer["findings"]
            functions |= {Key(*key): reason for key, reason in answer["unfinished"]}
    violations = findings.violations(found, case.trees.variants[0].trees[1], case.allow)
    for site in (it["site"] for it in violations if not it["allowed"]):
        if (key := Key(site["file"], site["function"])) in functions:
            functions[key] = "the analyzer found a bug in it"
    lines = [line for it in violations for line in findings.text(it)]
    summary = f"Analyzed the paths of {report.count(len(changed), 'changed function')}."
    return Report(
        text="\n".join(["", *lines, summary] if lines else [summary]),
        violations=violations,
        functions=functions,
    )


def judge(case: Case, earlier: Sequence[Report]) -> Report:
    paths, counts = _paths(case, earlier[0]), raw.judge(case)
    violations = [*paths.violations, *counts.violations]
    return replace(
        counts,
        text="\n\n".join(filter(None, [paths.text, counts.text])),
        violations=violations,
        kinds=[it["kind"] for it in violations],
        functions=paths.functions,
    )
