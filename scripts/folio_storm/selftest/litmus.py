# SPDX-License-Identifier: GPL-2.0
"""Reads litmus tests and their twins, and runs them in herd7.

A twin is a variant of a test: a copy with a few edits, which the test lists in `//` comments. It
must have the opposite result. The edits cannot change the test's condition, so a twin that meets
the condition shows that the test is able to fail.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .. import results
from ..errors import UsageError
from ..paths import SOURCE
from ..results import Result
from . import herd

SUITE = SOURCE / "tests/litmus"
TIMEOUT = 600

RESULT = re.compile(r"^[ (*/]*Result: (Never|Sometimes|Always|DEADLOCK)\b(.*)", re.MULTILINE)
TWIN = re.compile(r"^// Twin:(.*)\n((?:// [-+].*\n)*)", re.MULTILINE)
EDIT = re.compile(r"// - (.*\S.*)\n// \+(.*)\n")
CODE = re.compile(r"^P0\(.*?(?=^(?:locations|filter|~?exists|forall)\b)", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Test:
    name: str
    text: str
    expected: str | None
    expects_race: bool = False
    file: Path | None = None
    twin: str | None = None


def _twin(test: Test, name: str, edits: str) -> Test:
    where = f"{test.file}: twin '{name}'"
    if not re.fullmatch(r"[\w-]+", name):
        raise UsageError(f"{where}: a name may contain only letters, digits, '_' and '-'")
    if test.expected not in ("Never", "Sometimes"):
        raise UsageError(f"{where} needs its test to say 'Result: Never' or 'Result: Sometimes'")
    if not edits or EDIT.sub("", edits):
        raise UsageError(f"{where} needs pairs of lines, '// - OLD' and '// + NEW'")
    found = CODE.search(test.text)
    if not found:
        raise UsageError(f"{where}: the test needs a line that starts with 'P0(', and a condition")
    code = found[0]
    for old, new in EDIT.findall(edits):
        pattern = r"\s+".join(map(re.escape, old.split()))
        code, count = re.subn(pattern, new.strip().replace("\\", r"\\"), code)
        if not count:
            raise UsageError(f"{where}: the code has no '{old}'")
    expected = "Sometimes" if test.expected == "Never" else "Never"
    # The test's own description is not true of the twin.
    init = re.search(r"^\{", test.text, re.MULTILINE)
    head = test.text.partition("\n")[0].rstrip() + f"+{name}\n\n// Result: {expected}\n\n"
    head += test.text[init.start() if init else found.start() : found.start()]
    return Test(test.name, head + code + test.text[found.end() :], expected, twin=name)


def read(file: Path) -> list[Test]:
    """Returns the test in `file`, followed by its twins."""
    try:
        text = file.read_text(errors="replace")
    except OSError as error:
        raise UsageError(f"cannot read '{file}': {error.strerror}") from error
    in_suite = file.resolve().is_relative_to(SUITE)
    name = str(file.resolve().relative_to(SUITE).with_suffix("") if in_suite else file)
    stated = RESULT.search(text)
    expected, rest = stated.groups() if stated else (None, "")
    test = Test(name, text, expected, "DATARACE" in rest, file)
    return [test, *(_twin(test, twin.strip(), edits) for twin, edits in TWIN.findall(text))]


def collect(wanted: Sequence[str] = ()) -> list[Test]:
    """Returns the tests that `wanted` names: files, directories or parts of folio_storm's suite."""
    files = []
    for name in wanted or [str(SUITE)]:
        for path in (Path(name), SUITE / name, SUITE / f"{name}.litmus"):
            found = sorted(path.rglob("*.litmus")) if path.is_dir() else [path]
            if found and path.exists():
                files += found
                break
        else:
            groups = ", ".join(sorted({file.parent.name for file in SUITE.glob("*/*.litmus")}))
            raise UsageError(
                f"there is no litmus test at '{name}': give a file, a directory or one of {groups}"
            )
    return [test for file in files for test in read(file)]


def _fault(test: Test, seen: herd.Observation) -> str | None:
    result = seen.result if seen.positive + seen.negative else "DEADLOCK"
    if result == "DEADLOCK" != test.expected:
        return "the model allows no execution at all"
    if test.expected and result != test.expected:
        return f"expected {test.expected}"
    if set(seen.flags) != ({"data-race"} if test.expects_race else set()):
        return f"herd7 flagged {', '.join(seen.flags)}" if seen.flags else "expected a data race"
    return None


def run(tests: Iterable[Test], model: Path, folder: Path) -> Iterator[Result]:
    """Runs `tests` in parallel, and saves each test and herd7's output for it in `folder`."""
    herd.command()
    kept = folder / "litmus"
    kept.mkdir(exist_ok=True)

    def one(test: Test) -> Result:
        stem = "+".join(filter(None, [*Path(test.name).with_suffix("").parts[-2:], test.twin]))
        copy = results.claim(kept, f"{stem.lstrip('/')}.litmus")
        copy.write_text(test.text)
        # A pipe cannot be read twice, but herd7's complaints should name the user's file.
        file = test.file if test.file and test.file.is_file() else copy
        seen = herd.run(file, model, TIMEOUT)
        copy.with_suffix(".out").write_text(seen.output)
        fault = _fault(test, seen)
        return {
            "schema": 1,
            "kind": "litmus",
            "test": test.name,
            "twin": test.twin,
            "verdict": "fail" if fault else "pass",
            "reason": fault,
            "expected": test.expected,
            "result": seen.result,
            "positive": seen.positive,
            "negative": seen.negative,
            "flags": list(seen.flags),
            "elapsed_ns": seen.elapsed_ns,
            "file": str(file),
        }

    pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)))
    try:
        for result in pool.map(one, tests):
            results.record(folder, result)
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
