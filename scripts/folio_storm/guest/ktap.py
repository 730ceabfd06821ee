# SPDX-License-Identifier: GPL-2.0
"""KUnit's output, judged by the parser in the kernel's own tree."""

import json
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .. import sandbox
from ..errors import SetupError
from ..steps import tail
from . import ktap_reader


@dataclass(frozen=True)
class Report:
    # The status of each "suite.test": SUCCESS, FAILURE, SKIPPED or TEST_CRASHED.
    tests: dict[str, str]
    # The reasons, other than a failed test, for which the run fails.
    errors: list[str]
    text: str

    @property
    def passed(self) -> bool:
        return not self.errors and set(self.tests.values()) <= {"SUCCESS", "SKIPPED"}


def declared(module_source: Path) -> tuple[set[str], int]:
    """Returns the suites in the module's source, and a lower bound on their number of tests."""
    suites: set[str] = set()
    count = 0
    for file in (module_source / "rust").rglob("*.rs"):
        text = file.read_text()
        if names := re.findall(r"^\s*#\[(?:[\w:]+::)?kunit_tests\((\w+)\)\]", text, re.MULTILINE):
            suites.update(names)
            count += len(re.findall(r"^\s*#\[test\]", text, re.MULTILINE))
    return suites, count


def parse(console: str, kernel_source: Path, suites: set[str], least: int) -> Report:
    """Parses the KTAP in `console`, which must show all `suites` and `least` or more tests.

    The tests are counted because a test that is configured out vanishes silently.
    """
    tools = kernel_source / "tools/testing/kunit"
    if not (tools / "kunit_parser.py").exists():
        raise SetupError(f"the KTAP parser is not in {tools}: use --kdir with a full tree")

    # The kernel's built-in suites print their own KTAP document at boot. The module's is last.
    lines = [re.sub(r"^(\[[^]]*\])+ ", "", line) for line in console.splitlines()]
    starts = [number for number, line in enumerate(lines) if line.startswith("KTAP version")]
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="folio-storm-") as file:
        print(*lines[max(starts, default=0) :], sep="\n", file=file, flush=True)
        box = sandbox.Box(reads=[*sandbox.PYTHON, tools, Path(file.name)])
        done = box.capture([sys.executable, "-IBS", ktap_reader.__file__, tools, file.name])
    if done.returncode:
        raise SetupError(f"the KTAP parser in {tools} failed: {tail(done.stderr, 1)}")
    tests, ran, malformed, text = json.loads(done.stdout)
    errors = [f"suite {name} did not run" for name in suites - {name for name, _ in ran}]
    errors += (f"suite {name} failed" for name, is_ok in ran if not is_ok)
    if malformed:
        errors.append("the KTAP output is malformed or incomplete")
    if len(tests) < least:
        errors.append(f"{len(tests)} tests ran, but the source has {least}")
    if "SUCCESS" not in tests.values():
        errors.append("no test passed")
    return Report(tests, errors, re.sub(r"(?m)^\[[\d:]+\] ", "", text))
