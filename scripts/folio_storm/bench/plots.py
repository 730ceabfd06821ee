# SPDX-License-Identifier: GPL-2.0
"""Draws a plot of each suite."""

import math
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, LogLocator

from ..report import count
from . import summary
from .model import CONTROL, Bench, Block, Machine, Suite
from .stats import Interval
from .summary import Change, Row

STYLE: dict[Any, object] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    # A label is the user's text, dollar signs and all.
    "text.parse_math": False,
}
INCHES = 9.0
GREY, BLUE = "#9a9a9a", "#0072b2"
# This is Okabe and Ito's palette, whose colours a colour-blind reader can tell apart.
COLOURS = (BLUE, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vP"
# This subject is tens of times faster than the others, so it does not set the scale of the bars.
OFF_SCALE = "rcu"
# What the colour of a bar means.
BARS = {
    "baseline": "#555555",
    "faster": BLUE,
    "slower": "#d55e00",
    "within noise of the baseline": "#c4c4c4",
    "not comparable": "#f0e442",
}
PAPER = {"facecolor": "white", "linewidth": 0, "pad": 1}


@contextmanager
def _figure(file: Path, title: str, benches: Sequence[Bench], height: float) -> Iterator[Figure]:
    lines = [title]
    for bench in benches:
        machine = bench.machine
        doubts = ["EMULATED"] if machine.emulated else []
        if machine.unpinned:
            doubts.append("NOT PINNED")
        lines.append("; ".join(filter(None, [*doubts, bench.label, machine.guest, machine.host])))
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(INCHES, height + 0.6), layout="constrained")
        figure.suptitle("\n".join(textwrap.fill(line, 110) for line in lines), fontsize=10)
        yield figure
        figure.savefig(file, dpi=100)


def _errors(intervals: Sequence[Interval], scale: float = 1) -> list[list[float]]:
    return [
        [(interval.value - interval.low) * scale for interval in intervals],
        [(interval.high - interval.value) * scale for interval in intervals],
    ]


def _title(axes: Axes, title: str, block: Block) -> None:
    if any(summary.pays_for_allocator(block, case) for case in block.cases):
        title += "\n'kernel' alone pays for the page allocator"
    axes.set_title(title, loc="left", weight="bold")


def _meaning(block: Block, row: Row) -> str:
    if row.case is block.cases[0]:
        return "baseline"
    pays = (summary.pays_for_allocator(block, case) for case in (row.case, block.cases[0]))
    if not row.ratio or any(pays):
        return "not comparable"
    if row.ratio.is_noise:
        return "within noise of the baseline"
    return "faster" if row.ratio.value > 1 else "slower"


def _removal(row: Row) -> str:
    """Returns what a removal costs, to be shown beside the readers' gain."""
    if not {"remover_ns", "unfreed_ns"} <= row.figures.keys():
        return ""
    seconds = EngFormatter("s", places=1)
    remover, unfreed = (seconds(row.figures[it] / 1e9) for it in ("remover_ns", "unfreed_ns"))
    return f"  removal {remover}, unfreed {unfreed}"


def _bars(axes: Axes, block: Block, bench: Bench) -> set[str]:
    """Draws one table as bars, and returns the keys of BARS that it used."""
    control = summary.control(block, bench.confidence)
    rows, used = [*summary.rows(block, bench.confidence), *filter(None, [control])], set()
    rates = [row.rate.value for row in rows if row.rate and row.case.subject != OFF_SCALE]
    edge = 1.15 * max(rates, default=1e6) / 1e6
    for at, row in enumerate(rows):
        words, end = row.case.failure or "", 0.0
        if row.rate:
            value, meaning = row.rate.value / 1e6, _meaning(block, row)
            used.add(meaning)
            end = min(value, edge)
            hatch = "//" if value > edge else ""
            axes.barh(at, end, color=BARS[meaning], hatch=hatch, edgecolor="white")
            if meaning == "baseline":
                axes.axvline(value, color="black", linewidth=0.6, linestyle=":")
            elif row.ratio and meaning != "not comparable":
                words = f"{row.ratio.value:.2f}x"
                if value > edge:
                    words += " off scale"
                else:
                    # Draw the ratio's interval and not the rate's, since it decides the colour.
                    low, high = (value * it / row.ratio.value for it in row.ratio[1:])
                    end = min(high, 1.15 * edge)
                    axes.plot([low, end], [at, at], color="black", linewidth=1.2)
        axes.text(end + edge / 50, at, words + _removal(row), va="center", fontsize=8, bbox=PAPER)
    axes.set_yticks(range(len(rows)), [row.case.subject for row in rows])
    axes.set(
        xlim=(0, edge * (3.6 if any(map(_removal, rows)) else 1.4)), ylim=(len(rows) - 0.4, -0.6)
    )
    axes.set_xlabel("million operations a second")
    reach = bench.machine.reach(block.threads or 1)
    _title(axes, block.title + (f" [{reach}]" if reach else ""), block)
    return used


def _mark_boundaries(axes: Axes, machine: Machine, most: int) -> None:
    for name, first in machine.boundaries.items():
        if first <= most:
            axes.axvline(first - 0.5, color=GREY, linestyle=":")
            place = axes.get_xaxis_transform()
            axes.text(first - 0.5, 1, name, transform=place, rotation=90, va="top", ha="right")


def _curves(axes: Axes, blocks: Sequence[Block], bench: Bench, subjects: Sequence[str]) -> None:
    rows = [row for block in blocks for row in summary.rows(block, bench.confidence)]
    for number, subject in enumerate(subjects):
        points = {r.case.threads: r.rate for r in rows if r.case.subject == subject and r.rate}
        rates = list(points.values())
        axes.errorbar(
            list(points),
            [rate.value / 1e6 for rate in rates],
            _errors(rates, 1e-6),
            label=subject,
            color=COLOURS[number % len(COLOURS)],
            marker=MARKERS[number % len(MARKERS)],
            linestyle="-" if number < len(COLOURS) else "--",
            markersize=3,
            linewidth=1,
        )
    counts = sorted({row.case.threads for row in rows})
    axes.set(xscale="log", yscale="log", xlabel="threads", ylabel="million operations a second")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    ticks = [1 << bit for bit in range(counts[-1].bit_length())]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.grid(axis="y")
    _title(axes, blocks[0].workload, blocks[0])
    _mark_boundaries(axes, bench.machine, counts[-1])


def _forest(axes: Axes, lines: Mapping[str, Mapping[str, Interval | None]], xlabel: str) -> None:
    """Draws a forest plot: a line for each title, with a point for each subject."""
    subjects = list(dict.fromkeys(subject for ratios in lines.values() for subject in ratios))
    for number, subject in enumerate(subjects):
        shift = (number + 0.5) / len(subjects) * 0.8 - 0.4
        ratios = enumerate(line.get(subject) for line in lines.values())
        points = {at + shift: ratio for at, ratio in ratios if ratio}
        colour = GREY if subject == CONTROL else COLOURS[number % len(COLOURS)]
        axes.errorbar(
            [ratio.value for ratio in points.values()],
            list(points),
            xerr=_errors(list(points.values())),
            fmt=MARKERS[number % len(MARKERS)],
            color=colour,
            label="control: the baseline against itself" if subject == CONTROL else subject,
            markersize=4,
        )
        for at, ratio in points.items() if len(subjects) <= 4 else ():
            words = f"{ratio.value:.3f} ({ratio.low:.3f}-{min(ratio.high, 999):.3f})"
            beside = axes.get_yaxis_transform()
            axes.text(1.01, at, words, transform=beside, va="center", fontsize=7, color=colour)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(lines)), list(lines))
    axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=f"{xlabel}: right of 1 is faster")
    for at in range(1, len(lines), 2):
        axes.axhspan(at - 0.5, at + 0.5, color="#f4f4f4", zorder=0)
    axes.grid(axis="x")
    # One very wide interval must not squash the rest.
    values = [1, *(ratio.value for line in lines.values() for ratio in line.values() if ratio)]
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, min(values) / 1.5), min(right, max(values) * 1.5))


def _legend(figure: Figure, handles: Sequence[Artist]) -> None:
    figure.legend(handles=handles, loc="outside lower center", ncols=6, fontsize=8, frameon=False)


def _grid(figure: Figure, heights: Sequence[float], panels: int) -> list[Axes]:
    grid = figure.add_gridspec(len(heights), min(panels, 2), height_ratios=heights)
    return [figure.add_subplot(grid[number]) for number in range(panels)]


def _draw_curves(file: Path, title: str, suite: Suite, bench: Bench) -> None:
    workloads = [list(group) for _, group in groupby(suite.blocks, lambda block: block.workload)]
    subjects = list(dict.fromkeys(case.subject for case in suite.cases))
    heights = [3.2] * math.ceil(len(workloads) / 2)
    with _figure(file, title, [bench], sum(heights) + 0.5) as figure:
        panels = _grid(figure, heights, len(workloads))
        for axes, blocks in zip(panels, workloads, strict=True):
            _curves(axes, blocks, bench, subjects)
        _legend(figure, panels[0].get_legend_handles_labels()[0])


def _draw_ratios(file: Path, title: str, suite: Suite, bench: Bench) -> None:
    lines = {}
    for block in suite.blocks:
        rows = [summary.row(case, block.cases[0], bench.confidence) for case in block.measured]
        failures = "".join(f"\n({it.subject}: {it.failure})" for it in block.cases if it.failure)
        lines[block.title + failures] = {row.case.subject: row.ratio for row in rows[1:]}
    height = 1 + len(lines) * (0.06 + 0.13 * max(2, *map(len, lines.values())))
    with _figure(file, title, [bench], height) as figure:
        axes = figure.add_subplot()
        _forest(axes, lines, f"rate relative to '{suite.cases[0].subject}'")
        _legend(figure, axes.get_legend_handles_labels()[0])


def _draw_goals(file: Path, title: str, suite: Suite, bench: Bench) -> None:
    lines = {}
    for goal in suite.goals:
        ratio, verdict = summary.judge(suite, goal, bench.confidence)
        threads = count(goal.threads, "thread")
        lines[f"{goal.subject} / {goal.baseline}, {threads}: {verdict}"] = {"measured": ratio}
    with _figure(file, title, [bench], 1 + 0.24 * len(lines)) as figure:
        axes = figure.add_subplot()
        _forest(axes, lines, "ratio of the rates")
        floors = [goal.least for goal in suite.goals]
        label = "the lowest ratio that meets the target"
        axes.plot(floors, range(len(floors)), "|", color=BARS["slower"], markersize=11, label=label)
        left, right = axes.get_xlim()
        axes.set_xlim(min(left, min(floors) - 0.05), max(right, max(floors) + 0.05))
        _legend(figure, axes.get_legend_handles_labels()[0])


def _draw_bars(file: Path, title: str, suite: Suite, bench: Bench) -> None:
    sizes = [len(block.measured) for block in suite.blocks]
    heights = [0.2 * max(sizes[at : at + 2]) + 0.2 for at in range(0, len(sizes), 2)]
    with _figure(file, title, [bench], sum(heights) + 0.7 * len(heights) + 0.4) as figure:
        panels = zip(_grid(figure, heights, len(sizes)), suite.blocks, strict=True)
        used = set().union(*(_bars(axes, block, bench) for axes, block in panels))
        handles: list[Artist] = [Patch(color=BARS[it], label=it) for it in BARS if it in used]
        handles.append(Line2D([], [], color="black", label="interval of the ratio"))
        if any(block.control for block in suite.blocks):
            handles.append(Patch(color="none", label="control: the baseline against itself"))
        _legend(figure, handles)


def suite(suite: Suite, bench: Bench, folder: Path) -> Path:
    file = folder / f"{suite.name}.png"
    title = f"{suite.name}: {suite.title} ({bench.confidence * 100:g}% intervals)"
    if suite.name == "targets" and suite.goals:
        _draw_goals(file, title, suite, bench)
    elif max(Counter(block.workload for block in suite.blocks).values()) > 3:
        _draw_curves(file, title, suite, bench)
    elif any(block.compares_kernels for block in suite.blocks):
        _draw_ratios(file, title, suite, bench)
    else:
        _draw_bars(file, title, suite, bench)
    return file


def comparison(old: Bench, new: Bench, changes: Sequence[Change], folder: Path) -> Path:
    file = folder / "compare.png"
    lines: dict[str, dict[str, Interval | None]] = {}
    for change in changes:
        line = lines.setdefault(f"{change.suite}: {change.block.title}", {})
        line[change.new.case.subject] = change.ratio
    subjects = len({change.new.case.subject for change in changes})
    height = len(lines) * (0.1 + 0.12 * min(subjects, 8)) + 1.5
    with _figure(
        file, "the new result (second line below) against the old (first)", [old, new], height
    ) as figure:
        axes = figure.add_subplot()
        _forest(axes, lines, "new rate relative to the old")
        _legend(figure, axes.get_legend_handles_labels()[0])
    return file
