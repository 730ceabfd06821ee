# SPDX-License-Identifier: GPL-2.0
"""A picture of each suite."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from . import summary
from .model import Bench, Block, Machine, Suite
from .stats import Interval
from .summary import Change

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
# Okabe and Ito's, which the colour-blind can tell apart.
COLOURS = (BLUE, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vP"
# It is tens of times faster than the rest, and would flatten them.
OFF_SCALE = "rcu"


@contextmanager
def _figure(file: Path, title: str, benches: Sequence[Bench], height: float) -> Iterator[Figure]:
    lines = [title]
    for bench in benches:
        machine = bench.machine
        doubts = ["EMULATED" * machine.emulated, "NOT PINNED" * bool(machine.unpinned)]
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


def _bars(axes: Axes, block: Block, bench: Bench) -> None:
    rows = summary.rows(block, bench.confidence)
    rates = [row.rate for row in rows if row.rate and row.case.subject != OFF_SCALE]
    edge = max((min(rate.high, 1.5 * rate.value) for rate in rates), default=1e6) / 1e6
    for at, row in enumerate(rows):
        words, end = row.case.failure or "", 0.0
        if row.rate:
            value, end = row.rate.value / 1e6, min(row.rate.high / 1e6, edge)
            colour = BLUE if row.ratio and not row.ratio.is_noise else GREY
            if value > edge:
                axes.barh(at, edge, color=colour, hatch="//", edgecolor="white")
            else:
                axes.barh(at, value, color=colour, xerr=_errors([row.rate], 1e-6))
            words = f"{row.ratio.value:.2f}x" if row.ratio else "baseline" * (at == 0)
            words += " off scale" * (value > edge) + " noise" * bool(
                row.ratio and row.ratio.is_noise
            )
        paper = {"facecolor": "white", "linewidth": 0, "pad": 1}
        axes.text(end + edge / 50, at, words, va="center", fontsize=8, bbox=paper)
    axes.set_yticks(range(len(rows)), [row.case.subject for row in rows])
    axes.set(xlim=(0, edge * 1.4), ylim=(len(rows) - 0.4, -0.6), xlabel="Mops/s")
    reach = bench.machine.reach(block.threads or 1)
    axes.set_title(block.title + (f" [{reach}]" if reach else ""), loc="left", weight="bold")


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
    axes.set(xscale="log", yscale="log", xlabel="threads", ylabel="Mops/s")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    ticks = [1 << bit for bit in range(counts[-1].bit_length())]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.grid(axis="y")
    axes.set_title(blocks[0].workload, loc="left", weight="bold")
    _mark_boundaries(axes, bench.machine, counts[-1])


def _forest(axes: Axes, lines: Mapping[str, Mapping[str, Interval | None]], xlabel: str) -> None:
    """A line for each title, and on it a point for each subject."""
    subjects = list(dict.fromkeys(subject for ratios in lines.values() for subject in ratios))
    for number, subject in enumerate(subjects):
        shift = (number + 0.5) / len(subjects) * 0.6 - 0.3
        ratios = enumerate(line.get(subject) for line in lines.values())
        points = {at + shift: ratio for at, ratio in ratios if ratio}
        axes.errorbar(
            [ratio.value for ratio in points.values()],
            list(points),
            xerr=_errors(list(points.values())),
            fmt=MARKERS[number % len(MARKERS)],
            color=COLOURS[number % len(COLOURS)],
            label=subject,
            markersize=4,
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(lines)), list(lines))
    axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=xlabel)
    axes.grid()
    # One very wide interval must not squash the rest.
    values = [1, *(ratio.value for line in lines.values() for ratio in line.values() if ratio)]
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, min(values) / 1.5), min(right, max(values) * 1.5))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _grid(figure: Figure, heights: Sequence[float], count: int) -> list[Axes]:
    grid = figure.add_gridspec(len(heights), min(count, 2), height_ratios=heights)
    return [figure.add_subplot(grid[number]) for number in range(count)]


def suite(suite: Suite, bench: Bench, folder: Path) -> Path:
    file = folder / f"{suite.name}.png"
    title = f"{suite.name}: {suite.title} ({bench.confidence * 100:g}% intervals)"
    workloads = [list(group) for _, group in groupby(suite.blocks, lambda block: block.workload)]
    if max(map(len, workloads)) > 3:
        subjects = list(dict.fromkeys(case.subject for case in suite.cases))
        heights = [3.2] * math.ceil(len(workloads) / 2)
        with _figure(file, title, [bench], sum(heights) + 0.5) as figure:
            panels = _grid(figure, heights, len(workloads))
            for axes, blocks in zip(panels, workloads, strict=True):
                _curves(axes, blocks, bench, subjects)
            legend = panels[0].get_legend_handles_labels()
            figure.legend(*legend, loc="outside lower center", ncols=6, frameon=False)
    elif len({case.kernel for case in suite.cases}) > 1:
        lines = {
            block.title: {
                r.case.subject: r.ratio for r in summary.rows(block, bench.confidence)[1:]
            }
            for block in suite.blocks
        }
        with _figure(file, title, [bench], 0.6 + 0.32 * len(lines)) as figure:
            _forest(figure.add_subplot(), lines, f"rate over that of '{suite.cases[0].subject}'")
    else:
        sizes = [len(block.cases) for block in suite.blocks]
        heights = [0.2 * max(sizes[at : at + 2]) + 0.2 for at in range(0, len(sizes), 2)]
        with _figure(file, title, [bench], sum(heights) + 0.7 * len(heights)) as figure:
            for axes, block in zip(_grid(figure, heights, len(sizes)), suite.blocks, strict=True):
                _bars(axes, block, bench)
    return file


def comparison(old: Bench, new: Bench, changes: Sequence[Change], folder: Path) -> Path:
    file = folder / "compare.png"
    lines: dict[str, dict[str, Interval | None]] = {}
    for change in changes:
        line = lines.setdefault(f"{change.suite}: {change.block.title}", {})
        line[change.new.case.subject] = change.ratio
    subjects = len({change.new.case.subject for change in changes})
    height = max(len(lines) * (0.2 + 0.06 * max(map(len, lines.values()))), 0.2 * subjects) + 1
    with _figure(file, "new (below) against old (above)", [old, new], height) as figure:
        _forest(figure.add_subplot(), lines, "new rate over old")
    return file
