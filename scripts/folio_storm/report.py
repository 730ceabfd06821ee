# SPDX-License-Identifier: GPL-2.0
"""Formats the module's results as plain text, and derives an exit status from them."""

from collections import Counter
from collections.abc import Iterable, Sequence

from .errors import Exit
from .schema import ModuleResult, RunResult
from .verdict import Verdict


def table(rows: Sequence[Sequence[str]], right: Iterable[int] = ()) -> str:
    """Aligns the rows in columns. The columns numbered in `right` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = dict.fromkeys(right, ">")
    return "\n".join(
        "  ".join(
            f"{cell:{sides.get(number, '<')}{width}}"
            for number, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def place(file: str, line: int) -> str:
    """Leaves out a line number of 0, which the compiler gives to code that it has merged."""
    return f"{file}:{line}" if line else file


def only_known_defects(result: ModuleResult) -> bool:
    """Whether the run failed, and every violation is a documented defect of its protocol."""
    violations = result["violations"]
    return bool(result["verdict"] == "fail" and violations["total"] and not violations["unknown"])


def deny_known_defects(result: ModuleResult) -> None:
    """Marks every violation as new, since only this project's protocols have known defects."""
    violations = result["violations"]
    violations["unknown"] = violations["total"]
    for found in violations["list"]:
        found["known"], found["defect"] = False, None


def verdict(result: ModuleResult) -> str:
    return "known defect" if only_known_defects(result) else str(result["verdict"])


def status(results: Iterable[ModuleResult], forgive_known: bool = False) -> Exit:
    return status_of({verdict(it) if forgive_known else it["verdict"] for it in results})


def status_of(verdicts: set[str]) -> Exit:
    doubted = bool(verdicts & {Verdict.INCONCLUSIVE, "stopped"})
    return Verdict.of(failed=Verdict.FAIL in verdicts, doubted=doubted).status


def findings(result: ModuleResult) -> list[str]:
    """Returns a line for each kind of violation, which describes the first of that kind."""
    listed = result["violations"]["list"]
    counts = Counter((found["kind"], found["defect"]) for found in listed)
    lines = []
    for (kind, defect), count in counts.items():
        first = next(v for v in listed if (v["kind"], v["defect"]) == (kind, defect))
        times = f" x{count}" if count > 1 else ""
        novelty = f"known defect: {defect}" if first["known"] else "new"
        where = f" at line {first['line']}" if first.get("line") else ""
        lines.append(f"{kind}{times}{where} ({novelty}): {first['detail']}")
    if more := result["violations"]["total"] - len(listed):
        lines.append(f"and {more} more that the module did not list")
    if reason := result.get("reason"):
        lines.append(reason)
    return lines


def removal(result: RunResult) -> list[str]:
    """Says how long removals took and folios stayed unfreed, if the storm measured that."""
    if not (costs := result.get("removal")):
        return []
    lines = {"a removal took": costs["remover"], "a folio stayed unfreed for": costs["unfreed"]}
    return [
        f"{what} {spans['mean_ns']:,} ns on average, and {spans['max_ns']:,} at most"
        for what, spans in lines.items()
        if spans["count"]
    ]


def millions_a_second(result: ModuleResult) -> str:
    return f"{result['ops'] * 1e3 / max(result['elapsed_ns'], 1):.2f}"
