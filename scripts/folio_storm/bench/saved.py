# SPDX-License-Identifier: GPL-2.0
"""Saves a benchmark as JSON and CSV, and reads the JSON back."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from ..errors import UsageError
from . import summary
from .model import Bench, Suite
from .stats import Interval
from .summary import Change

FORMAT = "folio-storm-bench"
# In version 2, the blocks of one suite may differ in their number of runs.
VERSIONS = (1, 2)
NAME = "bench.json"

Record = dict[str, object]


def _interval(name: str, interval: Interval | None) -> Record:
    ends = interval or (None, None, None)
    return dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))


def _ratio(ratio: Interval | None) -> Record:
    return _interval("ratio", ratio) | {"noise": ratio.is_noise if ratio else None}


def records(bench: Bench) -> list[Record]:
    """Returns one flat record for each case."""
    return [
        {
            "label": bench.label,
            "emulated": bench.machine.emulated,
            "suite": suite.name,
            "workload": block.workload,
            "subject": row.case.subject,
            "threads": row.case.threads,
            "reach": bench.machine.reach(row.case.threads),
            "runs": len(row.case.samples),
            **_interval("ops_per_s", row.rate),
            **{name: row.figures.get(name) for name in summary.FIGURES},
            "baseline": block.cases[0].subject,
            **_ratio(row.ratio),
            "failure": row.case.failure,
            "detail": row.case.detail,
            "words": row.case.words,
            **_interval("control", control.ratio if control else None),
        }
        for suite in bench.suites
        for block in suite.blocks
        for control in [summary.control(block, bench.confidence)]
        for row in summary.rows(block, bench.confidence)
    ]


def change_records(changes: Iterable[Change], emulated: bool) -> list[Record]:
    return [
        {
            "emulated": emulated,
            "suite": change.suite,
            "workload": change.block.workload,
            "subject": change.new.case.subject,
            "threads": change.new.case.threads,
            **_interval("old_ops_per_s", change.old.rate),
            **_interval("new_ops_per_s", change.new.rate),
            **_ratio(change.ratio),
            "failure": change.new.case.failure or change.old.case.failure,
        }
        for change in changes
    ]


def document(bench: Bench) -> Record:
    targets = [
        asdict(goal) | _interval("ratio", ratio) | {"verdict": verdict}
        for suite in bench.suites
        for goal in suite.goals
        for ratio, verdict in [summary.judge(suite, goal, bench.confidence)]
    ]
    derived = {"rows": records(bench), "targets": targets}
    even = all(b.runs in (0, suite.repeats) for suite in bench.suites for b in suite.blocks)
    return {"format": FORMAT, "version": 1 if even else 2, **asdict(bench), **derived}


def write_csv(file: Path, table: Sequence[Mapping[str, object]]) -> None:
    def cell(value: object) -> object:
        # A spreadsheet would run such text as a formula.
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if formula else value

    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerows([table[0].keys(), *(map(cell, record.values()) for record in table)])


def save(bench: Bench, folder: Path) -> None:
    # Replace the file atomically, so that an interruption cannot lose the suites saved earlier.
    (folder / f".{NAME}").write_text(json.dumps(document(bench)) + "\n")
    (folder / f".{NAME}").replace(folder / NAME)
    write_csv(folder / "bench.csv", records(bench))


def _typed(kind: Any, value: Any, where: str) -> Any:
    """Converts the JSON `value` to the model's type `kind`. Unknown fields are ignored."""
    origin, inner = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if value is None else _typed(inner[0], value, where)
    if origin is list and isinstance(value, list):
        return [_typed(inner[0], item, where) for item in value]
    if origin is dict and isinstance(value, dict):
        return {_typed(str, k, where): _typed(inner[1], v, where) for k, v in value.items()}
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        return kind(**{f.name: _typed(f.type, value.get(f.name), f.name) for f in fields(kind)})
    if kind in (int, float) and type(value) in (int, kind):
        if 0 <= value < 2**64:
            return value
    elif type(value) is kind and (kind is not str or value.isprintable()):
        return value
    raise ValueError(f"'{where}' is missing or wrong")


def _check(suite: Suite) -> None:
    if not suite.name.isidentifier() or not suite.blocks or not all(b.cases for b in suite.blocks):
        raise ValueError("a suite is empty or has a bad name")
    if any(extra not in summary.FIGURES for block in suite.blocks for extra in block.extras):
        raise ValueError("'extras' names an unknown figure")
    for block in suite.blocks:
        runs = max(2, block.runs if suite.limit_s else suite.repeats)
        for case in block.measured:
            if len(case.samples) != (0 if case.failure else runs):
                raise ValueError(f"'{case.subject}' has the wrong number of samples")
            if not all(sample.ops and sample.elapsed_ns for sample in case.samples):
                raise ValueError(f"'{case.subject}' has an empty sample")


def locate(path: Path) -> Path:
    """Returns the saved file, given either its path or the results directory that holds it."""
    return path / NAME if path.is_dir() else path


def load(path: Path) -> Bench:
    file = locate(path)
    try:
        data = json.loads(file.read_bytes())
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise ValueError(f"its 'format' is not '{FORMAT}'")
        if data.get("version") not in VERSIONS:
            raise ValueError(f"it has version {data.get('version')}, and only 1 and 2 can be read")
        bench: Bench = _typed(Bench, data, "")
        if not bench.suites or not 0 < bench.confidence < 1:
            raise ValueError("it has no suites, or a bad 'confidence'")
        for suite in bench.suites:
            _check(suite)
    except OSError as error:
        raise UsageError(f"cannot read '{file}': {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise UsageError(f"cannot use '{file}' as a saved benchmark: {error}") from error
    return bench
