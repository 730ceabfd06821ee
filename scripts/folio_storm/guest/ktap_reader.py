# SPDX-License-Identifier: GPL-2.0
"""Runs a tree's own KTAP parser, which a patch may have changed, for ktap.py.

This script runs in the sandbox. It takes the parser's directory and a KTAP file, and prints JSON.
"""

import importlib
import io
import json
import sys


def main(tools: str, file: str) -> None:
    sys.path.append(tools)
    parser, printers = map(importlib.import_module, ("kunit_parser", "kunit_printer"))
    text = io.StringIO()
    with open(file, encoding="utf-8") as lines:
        top = parser.parse_run_tests(lines.read().splitlines(), printers.Printer(True, text))
    tests = {
        f"{suite.name}.{test.name}": test.status.name
        for suite in top.subtests
        for test in suite.subtests
    }
    suites = [(suite.name, suite.ok_status()) for suite in top.subtests]
    print(json.dumps([tests, suites, top.counts.errors, text.getvalue()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
