# SPDX-License-Identifier: GPL-2.0
"""Results as plain text, and the exit status that they add up to."""

from collections import Counter
from collections.abc import Iterable, Sequence

from .errors import Exit
from .schema import ModuleResult, RunResult
from .verdict import Verdict


def table(rows: Sequence[Sequence[str]], right: Iterable[int] = ()) -> str:
    """Aligned columns. Those numbered in `right` hold figures."""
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


def only_known_defects(result: ModuleResult) -> bool:
    """Whether a faithful port failed in none but its documented ways."""
    violations = result["violations"]
    return bool(result["verdict"] == "fail" and violations["total"] and not violations["unknown"])


def deny_known_defects(result: ModuleResult) -> None:
    """Only our own ports have known defects. What looks like one in a user's C is a violation."""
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
    """A line for each kind of violation, with the first of its kind."""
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
        lines.append(f"and {more} more")
    if reason := result.get("reason"):
        lines.append(reason)
    return lines


def removal(result: RunResult) -> list[str]:
    """What removers and memory paid, if the storm measured that."""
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
