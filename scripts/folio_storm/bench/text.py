# SPDX-License-Identifier: GPL-2.0
"""Tables that survive being pasted into mail: ASCII, no tabs, 75 columns."""

import textwrap
from collections.abc import Sequence
from itertools import groupby

from ..report import count, table
from . import stats, summary
from .model import Bench, Block, Machine, Suite
from .stats import Interval
from .summary import Change, Row

WIDTH = 75
EMULATED = "EMULATED: these timings come from an emulator, and do not apply to real CPUs."

# The heading, the scale factor and the format of each figure's column.
COLUMNS = {
    "ns_per_op": ("ns/op", 1, ".1f"),
    "retries_per_op": ("retry", 1, ".2f"),
    "fairness": ("fair", 1, ".2f"),
    "p50_ns": ("p50", 1, ".0f"),
    "p99_ns": ("p99", 1, ".0f"),
    "resets_per_op": ("resets/op", 1, ".2f"),
    "lost_claims_per_free": ("lost/free", 1, ".4f"),
    "freeze_success": ("frozen%", 100, ".1f"),
    "freezes_per_s": ("Mfreezes/s", 1e-6, ".2f"),
    "reclaimed_per_op": ("reclaimed/op", 1, ".2f"),
    "remover_ns": ("remove", 1, ".0f"),
    "unfreed_ns": ("unfreed", 1e-3, ".2f"),
    "wall_ns": ("wall s", 1e-9, ".2f"),
    "memory_bytes": ("own KiB", 1 / 1024, ".0f"),
    "peak_bytes": ("peak KiB", 1 / 1024, ".0f"),
}
USUAL = ("ns_per_op", "retries_per_op", "fairness", "p50_ns", "p99_ns")
LEGEND = {
    "ns_per_op": "ns/op: one thread's time for an operation.",
    "retries_per_op": "retry: compare-and-swap retries per operation, if they can be counted.",
    "fairness": "fair: the slowest thread's operations divided by the fastest thread's.",
    "p50_ns": "p50, p99: percentiles of the sampled latency, in ns.",
    "remover_ns": "remove: the time of one truncation, reclaim, migration or split, in ns.",
    "unfreed_ns": "unfreed: the time from a folio's removal to its free, in microseconds.",
}


def _wrap(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def millions(rate: Interval | None) -> str:
    return f"{rate.value / 1e6:#.4g}".rstrip(".") if rate else "-"


def _ratio(ratio: Interval | None) -> list[str]:
    if not ratio:
        return ["-", "", ""]
    digits = 3 if ratio.high < 10 else 1
    value, low, high = (f"{end:.{digits}f}" if end < 1e6 else "huge" for end in ratio)
    return [value, f"{low}-{high}", "noise" if ratio.is_noise else ""]


def _percent(confidence: float) -> str:
    return f"{confidence * 100:g}%"


def _columns(block: Block, rows: Sequence[Row]) -> list[str]:
    wanted = ["ns_per_op", *block.extras] if block.extras else USUAL
    return [name for name in wanted if any(name in row.figures for row in rows)]


def _aligned(lines: Sequence[Sequence[str]], right: range) -> str:
    """Formats a table like report.table, but with one space between columns if two do not fit."""
    wide = table(lines, right).splitlines()
    width = max(map(len, wide))
    blank = {at for at in range(width) if not any(line[at : at + 1].strip() for line in wide)}
    spare = {at for at in blank if at - 1 in blank and width > WIDTH}
    return "\n".join("".join(c for at, c in enumerate(line) if at not in spare) for line in wide)


def _block(block: Block, rows: Sequence[Row], bench: Bench) -> str:
    names = _columns(block, rows)
    interval = f"{_percent(bench.confidence)} CI"
    lines = [["", "Mops/s", *(COLUMNS[name][0] for name in names), "ratio", interval, ""]]
    for row in filter(None, [*rows, summary.control(block, bench.confidence)]):
        cells = [
            format(row.figures[name] * COLUMNS[name][1], COLUMNS[name][2])
            if name in row.figures
            else "-"
            for name in names
        ]
        is_baseline = row.rate and row is rows[0]
        ending = ["1", "baseline", ""] if is_baseline else _ratio(row.ratio)
        lines.append([row.case.subject, millions(row.rate), *cells, *ending])
    reach = bench.machine.reach(block.threads or 1)
    remarks = [
        _wrap(
            f"{case.subject}: {case.failure + ': ' if case.failure else ''}{case.detail}",
            "! ",
            "  ",
        )
        for case in block.cases
        if case.detail
    ]
    if block.precision and (got := summary.precision(block, bench.confidence)) > block.precision:
        shown = max(got, block.precision + 0.001)
        wanted = _percent(block.precision)
        remarks.append(f"! out of time: the intervals are within {shown:.1%}, not {wanted}")
    if block.boots == 1:
        remarks.append("! one boot of each kernel: the intervals omit variation between boots")
    title = f"{block.title} [{reach}]" if reach else block.title
    if bench.machine.emulated:
        title += " (emulated)"
    if block.precision:
        title += f", {block.runs} runs"
    if block.boots > 1:
        title += f", {block.boots} boots"
    figures = _aligned(lines, range(1, len(lines[0]) - 1))
    return "\n".join([_wrap(title, rest="  "), figures, *remarks])


def _goals(suite: Suite, confidence: float) -> str:
    lines = [["target", "threads", "least", "ratio", f"{_percent(confidence)} CI", ""]]
    for goal in suite.goals:
        ratio, verdict = summary.judge(suite, goal, confidence)
        name = f"{goal.subject} / {goal.baseline}"
        lines.append([name, str(goal.threads), f"{goal.least:.2f}", *_ratio(ratio)[:2], verdict])
    return _aligned(lines, range(1, 5)) if suite.goals else ""


def _controls(suite: Suite, confidence: float) -> str:
    found = summary.controls(suite, confidence)
    ties = sum(ratio.is_noise for ratio in found)
    line = (
        "control: the baseline measured against itself, so the true ratio is 1. Of the controls' "
        f"intervals, {ties} of {len(found)} include 1, and about {_percent(confidence)} should."
    )
    if stats.too_many_misses(len(found) - ties, len(found), confidence):
        line += " UNSTEADY: that is too few, so these intervals are too narrow."
    return _wrap(line) if found else ""


def _ranges(cpus: Sequence[int]) -> str:
    runs = [[cpu for _, cpu in run] for _, run in groupby(enumerate(cpus), lambda p: p[1] - p[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _placement(machine: Machine) -> str:
    if machine.unpinned:
        return f"NOT PINNED: {machine.unpinned}. The host chose where the guest's CPUs ran."
    marks = "".join(f"; {name} starts at thread {n}" for name, n in machine.boundaries.items())
    return f"Threads are pinned to host CPUs {_ranges(machine.cpus)}, one each{marks}."


def header(bench: Bench) -> str:
    machine = bench.machine
    lines = [
        bench.label,
        f"{bench.date}: {bench.command}",
        f"Machine: {machine.guest}",
        f"Host: {machine.host}",
        _placement(machine),
    ]
    if machine.emulated:
        lines.append(EMULATED)
    return "\n".join(_wrap(line, rest="  ") for line in lines if line)


def suite_text(suite: Suite, bench: Bench) -> str:
    found = [summary.rows(block, bench.confidence) for block in suite.blocks]
    blocks = list(zip(suite.blocks, found, strict=True))
    shown = {name for block, rows in blocks for name in _columns(block, rows)}
    repeats = (
        "alternating boots of each kernel, with runs" if suite.alternate else "interleaved runs"
    )
    most = "up to " if any(block.precision for block in suite.blocks) else ""
    method = [
        f"Each row has {most}{suite.repeats} {repeats} of {suite.duration_ms} ms,",
        f"after {suite.warmup_ms} ms of warm-up.",
        *(meaning for name, meaning in LEGEND.items() if name in shown),
        "ratio: the rate divided by the baseline's.",
        "noise: the confidence interval (CI) of the ratio includes 1.",
    ]
    head = [
        _wrap(f"== {suite.name}: {suite.title}", rest="   "),
        *(_wrap(f"{name or 'Kernel'}: {what}", rest="  ") for name, what in suite.kernels.items()),
        _wrap(" ".join(method)),
        *(_wrap(note, "* ", "  ") for note in suite.notes),
    ]
    parts = ["\n".join(head), *(_block(block, rows, bench) for block, rows in blocks)]
    parts += [_controls(suite, bench.confidence), _goals(suite, bench.confidence)]
    return "\n\n".join(filter(None, parts))


def bench_text(bench: Bench) -> str:
    return "\n\n".join([header(bench), *(suite_text(suite, bench) for suite in bench.suites)])


def comparison(
    old: Bench, new: Bench, changes: Sequence[Change], unmatched: int, confidence: float
) -> str:
    notes = [
        "The two results were measured at different times. Anything else that changed between "
        "them affects the ratios, and the intervals do not allow for it. To see how much that is, "
        "look at a row whose code you did not change."
    ]
    if any(it.ratio and it.has_one_boot for it in changes):
        notes.append(
            "ONE BOOT: some cases had only one boot in each result. Their intervals omit the "
            "variation between boots, which can be several percent."
        )
    if (old.machine.guest, old.machine.host) != (new.machine.guest, new.machine.host):
        notes.append("The two results come from different machines.")
    if unmatched:
        notes.append(f"This leaves out {count(unmatched, 'case')} that only one result has.")
    parts = [f"old:\n{header(old)}", f"new:\n{header(new)}"]
    parts.append("\n".join(_wrap(note, "* ", "  ") for note in notes))
    for title, group in groupby(changes, lambda change: f"{change.suite}: {change.block.title}"):
        lines = [["", "old Mops/s", "new Mops/s", "new/old", f"{_percent(confidence)} CI", ""]]
        remarks = []
        for change in group:
            was, now = change.old.case, change.new.case
            rates = (row.case.failure or millions(row.rate) for row in (change.old, change.new))
            lines.append([now.subject, *rates, *_ratio(change.ratio)])
            if was.words != now.words:
                changed = f"{now.subject}: the settings were '{was.words}', and are '{now.words}'"
                remarks.append(_wrap(changed, "! ", "  "))
        parts.append("\n".join([title, _aligned(lines, range(1, 5)), *remarks]))
    return "\n\n".join(parts)
