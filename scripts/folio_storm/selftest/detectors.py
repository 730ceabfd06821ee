# SPDX-License-Identifier: GPL-2.0
"""Runs each detector against the planted bugs, and without a bug as a control."""

import re
import time
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..check import judges
from ..check.case import Case
from ..check.result import Result as Checked
from ..guest import Guest, lengthen
from ..guest import kunit as suites
from ..patches import change
from ..paths import SOURCE
from ..results import Result
from ..schema import RunResult
from ..steps import say
from ..target import Target
from ..userspace.changes import Trees
from ..verdict import Verdict
from . import litmus, loom

RACES = SOURCE / "tests/races/bugs"
PATCHES = SOURCE / "tests/patches"
CONTROL = "none"

# A leak shows only when a storm ends, so storms start short and double.
FIRST_MS = 50
LONGEST_MS = 15_000
# The longest storm for a bug that x86 cannot show.
BRIEF_MS = 200
# The bounds on the storm of a control, which is repeated while it is inconclusive.
CONTROL_MS, LONGEST_CONTROL_MS = 350, 30_000


@dataclass(frozen=True)
class Bug:
    """A planted bug, as bugs.toml describes it."""

    name: str
    storm: str
    protocol: str = "handoff"
    x86: bool = True


@dataclass(frozen=True)
class Cell:
    """One detector's result: "caught" or "missed" for a bug, "pass" or "fail" for the control."""

    outcome: str
    elapsed_ns: int
    detail: str = ""


# One detector's cells, by the bug's name. A bug for which the detector has no test has no cell.
Column = dict[str, Cell]


def bugs() -> list[Bug]:
    tables = tomllib.loads(Path(__file__).with_name("bugs.toml").read_text())
    return [Bug(name, **table) for name, table in tables.items()]


def _control(elapsed_ns: int, tests: int, failures: Sequence[str]) -> Cell:
    if failures or not tests:
        return Cell("fail", elapsed_ns, "; ".join(failures) or "nothing ran")
    return Cell("pass", elapsed_ns, f"{tests} passed")


def _logged(text: str) -> Column:
    """Reads the line that KUnit and loom both print for each planted bug."""
    lines = re.findall(r"planted (\w+) (caught|missed) in (\d+) ns(?:: (.*))?", text)
    return _best((name, Cell(outcome, int(ns), why)) for name, outcome, ns, why in lines)


def _best(cells: Iterable[tuple[str, Cell]]) -> Column:
    """Keeps, for each bug, the quickest of the tests that caught it."""
    worst_first = sorted(cells, key=lambda it: (it[1].outcome == "caught", -it[1].elapsed_ns))
    return dict(worst_first)


def _kinds(result: Result) -> str:
    return ", ".join(dict.fromkeys(found["kind"] for found in result["violations"]["list"]))


def _failure(what: str, result: Result) -> str:
    return f"{what}: {_kinds(result) or result['reason'] or result['verdict']}"


def kunit(guest: Guest) -> Column:
    """Loads the module, whose suites run as it does."""
    start = time.monotonic_ns()
    guest.insmod()
    elapsed = time.monotonic_ns() - start
    console = guest.console()
    report = suites.report(console, guest.kernel.source, [])
    passed = list(report.tests.values()).count("SUCCESS")
    return _logged(console) | {CONTROL: _control(elapsed, passed, suites.failures(report))}


def _storm(guest: Guest, keys: str, duration_ms: int) -> RunResult:
    return guest.run(f"{keys} duration_ms={duration_ms}")


def _has_caught(result: RunResult) -> bool:
    return bool(result["violations"]["unknown"])


def _hunt(guest: Guest, keys: str, longest_ms: int) -> Cell:
    once = partial(_storm, guest, f"{keys} halt=1")
    *earlier, last = lengthen.until(_has_caught, once, FIRST_MS, longest_ms, growth=2)
    spent = sum(it["elapsed_ns"] for it in earlier)
    if _has_caught(last):
        return Cell("caught", spent + last["violations"]["first_ns"], _kinds(last))
    return Cell("missed", spent + last["elapsed_ns"])


def storm(guest: Guest, wanted: Sequence[Bug]) -> Column:
    column: Column = {}
    # Without its bug, each storm runs for at least as long as it took to catch it.
    controls: dict[str, int] = {}
    for bug in wanted:
        keys = f"protocol={bug.protocol} {bug.storm}"
        cell = _hunt(guest, f"{keys} bug={bug.name}", LONGEST_MS if bug.x86 else BRIEF_MS)
        column[bug.name] = cell
        took = cell.elapsed_ns // 1_000_000 if cell.outcome == "caught" else 0
        controls[keys] = max(controls.get(keys, CONTROL_MS), took)

    spent, failures = 0, []
    for keys, duration in controls.items():
        once = partial(_storm, guest, keys)
        tries = lengthen.until(lengthen.is_conclusive, once, duration, LONGEST_CONTROL_MS, growth=2)
        spent += sum(it["elapsed_ns"] for it in tries)
        if tries[-1]["verdict"] != "pass":
            failures.append(_failure(keys, tries[-1]))
    return column | {CONTROL: _control(spent, len(controls), failures)}


def replay(guest: Guest, wanted: Sequence[Bug]) -> Column:
    column: Column = {}
    spent, failures = 0, []
    for bug in wanted:
        if not (file := RACES / f"{bug.name}.race").exists():
            continue
        race = file.read_text()
        clean = guest.replay(bug.protocol, race)
        spent += clean["elapsed_ns"]
        if clean["verdict"] != "pass":
            failures.append(_failure(file.name, clean))
        result = guest.replay(bug.protocol, f"bug {bug.name}\n{race}")
        found = result["violations"]
        if found["unknown"]:
            column[bug.name] = Cell("caught", found["first_ns"], _kinds(result))
        else:
            column[bug.name] = Cell("missed", result["elapsed_ns"])
    return column | {CONTROL: _control(spent, len(column), failures)} if column else {}


def series(patch: Path) -> list[Path]:
    """Returns a test patch, preceded by the patches that its `after:` line says it builds on."""
    earlier = re.search(r"(?m)^after: (.*?)(\.patch)?$", patch.read_text())
    return [*(series(PATCHES / f"{earlier[1]}.patch") if earlier else []), patch]


def _checked(patches: Sequence[Path], folder: Path) -> Checked:
    target = Target(patches=tuple(patches))
    judged = change.resolve(target)
    return judges.run(Case(target, judged, Trees(target, judged), (), lambda: folder))


def _is_quiet(result: Checked) -> bool:
    """Returns whether `check` judged all the code that a patch changes, and found no fault.

    A patch with a new dead value cannot pass until somebody has reviewed the callers that the
    audit leaves unsettled. Those callers are not part of the patch, so they do not count here.
    """
    unsettled = result.audit.doubts if result.audit else []
    return result.verdict != Verdict.FAIL and list(result.doubts) == unsettled


def quick_check(wanted: Sequence[Bug], folder: Path) -> Column:
    """Runs `check` on each bug's C patch. The control is the same C without the bug."""
    column: Column = {}
    controls: set[tuple[Path, ...]] = set()
    for bug in wanted:
        if (file := PATCHES / f"planted/{bug.name}.patch").exists():
            say(f"checking {file.name}")
            result = _checked(patches := series(file), folder)
            outcome = "caught" if result.verdict == Verdict.FAIL else "missed"
            column[bug.name] = Cell(
                outcome, result.elapsed_ns, ", ".join(sorted(set(result.kinds)))
            )
            controls.add(tuple(patches[:-1]))
    clean = [_checked(patches, folder) for patches in sorted(controls)]
    failed = (it for it in clean if not _is_quiet(it))
    failures = [f"{it.change.description[-1]}: {it.verdict}" for it in failed]
    spent = sum(it.elapsed_ns for it in clean)
    return column | {CONTROL: _control(spent, len(clean), failures)} if column else {}


def models(folder: Path) -> Column:
    """Runs all the loom models. The control is every test that plants nothing."""
    loom.build()
    say("running the loom models")
    start = time.monotonic_ns()
    clean = loom.run(folder, "--skip", "planted")
    elapsed = time.monotonic_ns() - start
    planted = loom.run(folder, "planted", "--nocapture", "--test-threads=1")
    failures = [f"{name} (see {run.log})" for run in (clean, planted) for name in run.failed]
    return _logged(planted.output) | {CONTROL: _control(elapsed, clean.passed, failures)}


def herd7(model: Path, folder: Path) -> Column:
    """Runs the litmus tests. The control is every test and twin that is not a planted bug."""
    say("running the litmus tests")
    names = {bug.name for bug in bugs()}
    cells, spent, tests, failures = [], 0, 0, []
    for result in litmus.run(litmus.collect(), model, folder):
        if result["twin"] in names:
            outcome = "caught" if result["positive"] else "missed"
            cells.append((result["twin"], Cell(outcome, result["elapsed_ns"], result["test"])))
        else:
            spent, tests = spent + result["elapsed_ns"], tests + 1
        if result["verdict"] != "pass":
            name = " twin ".join(filter(None, (result["test"], result["twin"])))
            failures.append(f"{name}: {result['reason']}")
    return _best(cells) | {CONTROL: _control(spent, tests, failures)}
