# SPDX-License-Identifier: GPL-2.0
"""folio-storm kunit"""

import argparse
from collections import Counter
from pathlib import Path

from .. import results, target
from ..build import kernel
from ..errors import Exit
from ..guest import Guest, arm64, ktap, kunit

HELP = "run the module's KUnit suites"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--arch",
        choices=("x86_64", "arm64"),
        help="build for this architecture; an arm64 guest is emulated",
    )
    parser.add_argument(
        "--timeout",
        type=target.positive,
        default=900,
        metavar="SECONDS",
        help="give up if the suites take longer than this (default: 900)",
    )
    target.add_arguments(parser)


def run(wanted: target.Target, folder: Path, timeout: float = 900) -> ktap.Report:
    """Loads the module, which runs its suites. The report lists kernel warnings as errors."""
    if wanted.arch != "arm64":
        return kunit.run(Guest(wanted, folder, load=False, kunit=True, host_files=False), timeout)
    built = kernel.get(wanted)
    console, splats = arm64.load_module(wanted, built, folder, timeout)
    return kunit.report(console, built.source, splats)


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    folder = results.folder("kunit", args.results)
    report = run(wanted, folder, args.timeout)
    verdict = "pass" if report.passed else "fail"
    result = {"kind": "kunit", "verdict": verdict, "tests": report.tests, "errors": report.errors}
    results.record(folder, result)
    if args.json:
        results.emit(result)
    else:
        counts = Counter(report.tests.values())
        failed = counts.total() - counts["SUCCESS"] - counts["SKIPPED"]
        print(report.text, *(f"error: {error}\n" for error in report.errors), sep="", end="")
        print(
            f"{verdict}: {counts['SUCCESS']} passed, {failed} failed, {counts['SKIPPED']} skipped"
        )
    return Exit.PASS if report.passed else Exit.FAIL
