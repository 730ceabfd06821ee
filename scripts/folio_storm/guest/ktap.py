# SPDX-License-Identifier: GPL-2.0
"""KUnit's output, judged by the parser in the kernel's own tree."""

import importlib
import io
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from ..errors import SetupError


@dataclass(frozen=True)
class Report:
    # The status of each "suite.test": SUCCESS, FAILURE, SKIPPED or TEST_CRASHED.
    tests: dict[str, str]
    # Why the run fails even if no test did.
    errors: list[str]
    text: str

    @property
    def passed(self) -> bool:
        return not self.errors and set(self.tests.values()) <= {"SUCCESS", "SKIPPED"}


def declared(module_source: Path) -> tuple[set[str], int]:
    """The suites in the module's source, and the least number of tests that they hold."""
    suites: set[str] = set()
    count = 0
    for file in (module_source / "rust").rglob("*.rs"):
        text = file.read_text()
        if names := re.findall(r"^\s*#\[(?:[\w:]+::)?kunit_tests\((\w+)\)\]", text, re.MULTILINE):
            suites.update(names)
            count += len(re.findall(r"^\s*#\[test\]", text, re.MULTILINE))
    return suites, count


def parse(console: str, kernel_source: Path, suites: set[str], least: int) -> Report:
    """Judge `suites`. Tests vanish silently when they are configured out, so count them too."""
    tools = kernel_source / "tools/testing/kunit"
    if not (tools / "kunit_parser.py").exists():
        raise SetupError(f"the KTAP parser is not in {tools}: use --kdir with a full tree")
    sys.path.append(str(tools))
    saved, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        parser, printers = map(importlib.import_module, ("kunit_parser", "kunit_printer"))
    finally:
        sys.dont_write_bytecode = saved
        sys.path.remove(str(tools))

    # The kernel's built-in suites print a document of their own at boot. Ours is the last.
    lines = [re.sub(r"^(\[[^]]*\])+ ", "", line) for line in console.splitlines()]
    starts = [number for number, line in enumerate(lines) if line.startswith("KTAP version")]
    text = io.StringIO()
    top = parser.parse_run_tests(lines[max(starts, default=0) :], printers.Printer(True, text))
    tests = {
        f"{suite.name}.{test.name}": test.status.name
        for suite in top.subtests
        for test in suite.subtests
    }
    errors = [f"suite {name} did not run" for name in suites - {s.name for s in top.subtests}]
    errors += (f"suite {suite.name} failed" for suite in top.subtests if not suite.ok_status())
    if top.counts.errors:
        errors.append("the KTAP output is malformed or incomplete")
    if len(tests) < least:
        errors.append(f"{len(tests)} tests ran, but the source has {least}")
    if "SUCCESS" not in tests.values():
        errors.append("no test passed")
    return Report(tests, errors, re.sub(r"(?m)^\[[\d:]+\] ", "", text.getvalue()))
