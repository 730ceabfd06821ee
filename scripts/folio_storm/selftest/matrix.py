# SPDX-License-Identifier: GPL-2.0
"""Runs each detector against each planted bug, and judges and prints the resulting matrix."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from .. import report
from ..errors import Error, SetupError
from ..guest import Guest
from ..results import Result
from ..steps import say
from ..target import Target
from . import detectors, herd
from .detectors import CONTROL, Bug, Column

DETECTORS = ("kunit", "storm", "replay", "loom", "herd7", "check")


def _in_guest(guest: Guest, names: Collection[str], bugs: Sequence[Bug]) -> dict[str, Column]:
    columns = {}
    if "kunit" in names:
        say("running the KUnit suites")
        columns["kunit"] = detectors.kunit(guest)
    if odd := set(guest.names("bugs")) ^ {bug.name for bug in detectors.bugs()}:
        raise Error(f"only one of the module and bugs.toml lists {', '.join(sorted(odd))}")
    if "storm" in names:
        say("running the storms")
        columns["storm"] = detectors.storm(guest, bugs)
    if "replay" in names:
        columns["replay"] = detectors.replay(guest, bugs)
    return columns


def fill(
    target: Target, folder: Path, names: Collection[str], bugs: Sequence[Bug]
) -> tuple[dict[str, Column], str | None]:
    """Runs the detectors one after another, so that they do not slow each other.

    Returns their columns, and the guest's description if any detector needed a guest.
    """
    columns, machine = {}, None
    if {"kunit", "storm", "replay"} & set(names):
        kunit = "kunit" in names
        guest = Guest(target, folder, load=not kunit, kunit=kunit, host_files=False)
        if kunit and not guest.kernel.has("KUNIT"):
            raise SetupError("this kernel has no CONFIG_KUNIT=y: leave kunit out with --only")
        # Build the module before the boot, so that KUnit's time does not include the build.
        _ = guest.module
        with guest:
            columns, machine = _in_guest(guest, names, bugs), guest.describe()
    if "loom" in names:
        columns["loom"] = detectors.models(folder)
    if "herd7" in names:
        columns["herd7"] = detectors.herd7(herd.model(target), folder)
    if "check" in names:
        columns["check"] = detectors.quick_check(bugs, folder)
    return columns, machine


def _fault(bug: Bug | None, columns: Mapping[str, Column]) -> str | None:
    if bug is None:
        cells = ((name, column.get(CONTROL)) for name, column in columns.items())
        failed = (
            f"{name}: {cell.detail}" for name, cell in cells if cell and cell.outcome != "pass"
        )
        return "; ".join(failed) or None
    cells = ((name, column.get(bug.name)) for name, column in columns.items())
    catchers = {name for name, cell in cells if cell and cell.outcome == "caught"}
    # A detector that was left out might have caught it.
    if not catchers and len(columns) == len(DETECTORS):
        return "no detector caught it"
    if bug.x86 and "storm" in columns.keys() - catchers:
        return "the bug can occur on x86, but no storm caught it"
    return None


def judge(columns: Mapping[str, Column], bugs: Sequence[Bug], machine: str | None) -> list[Result]:
    """Returns the row of the control, which plants no bug, and then a row for each bug."""
    rows = []
    for bug in (None, *bugs):
        name, fault = bug.name if bug else CONTROL, _fault(bug, columns)
        cells = {key: asdict(it[name]) if name in it else None for key, it in columns.items()}
        rows.append(
            {
                "schema": 1,
                "kind": "matrix",
                "bug": name,
                "verdict": "fail" if fault else "pass",
                "reason": fault,
                "visible_on_x86": bug.x86 if bug else None,
                "detectors": cells,
                "machine": machine,
            }
        )
    return rows


def _cell(cell: Result | None) -> str:
    if cell is None:
        return "-"
    if cell["outcome"] != "caught":
        return str(cell["outcome"]).replace("fail", "FAIL")
    ns = cell["elapsed_ns"]
    unit, scale = ("s", 1e9) if ns >= 1e9 else ("ms", 1e6) if ns >= 1e6 else ("us", 1e3)
    return f"{ns / scale:.{int(ns < 10 * scale)}f} {unit}"


def text(rows: Sequence[Result]) -> str:
    head = ["bug", *rows[0]["detectors"]]
    body = [
        [
            f"{row['bug']} *" if row["visible_on_x86"] is False else row["bug"],
            *map(_cell, row["detectors"].values()),
        ]
        for row in rows
    ]
    lines = [report.table([head, *body], right=range(1, len(head))), ""]
    lines += [
        "A time is how long the detector took to catch the bug. Row 'none' plants no bug.",
        "-: the detector has no test for this bug.  *: no storm on x86 can catch this bug.",
    ]
    if rows[0]["machine"]:
        lines.append(f"The guest was {rows[0]['machine']}.")
    failures = [f"FAIL: {row['bug']}: {row['reason']}" for row in rows if row["reason"]]
    return "\n".join(lines + (failures or ["pass"]))
