# SPDX-License-Identifier: GPL-2.0
"""folio-storm litmus"""

import argparse
from pathlib import Path

from .. import results, target
from ..errors import Exit
from ..results import Result
from ..selftest import herd, litmus
from ..steps import say

HELP = "run litmus tests and their variants in herd7, with the kernel tree's memory model"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "tests",
        nargs="*",
        metavar="TEST",
        help="a file, a directory, or the name of some of folio_storm's tests, such as handoff or "
        "handoff/reuse (default: all of folio_storm's tests)",
    )
    add(
        "--source",
        type=target.existing,
        metavar="DIR|TARBALL",
        help="use this kernel tree's memory model",
    )
    add("--json", action="store_true", help="print one JSON object per line")
    add("--results", type=Path, metavar="DIR", help="keep logs here (default: in the cache)")


def line(result: Result) -> str:
    name = f"  twin {result['twin']}" if result["twin"] else result["test"]
    counts = f"{result['positive']} of {result['positive'] + result['negative']}"
    verdict = "ok" if result["expected"] else "(states no result)"
    if result["reason"]:
        verdict = f"FAIL: {result['reason']}"
    return f"{name:34} {result['result']:9} {counts:>11}  {verdict}"


def main(args: argparse.Namespace) -> int:
    tests = litmus.collect(args.tests)
    model = herd.model(target.Target(source=args.source))
    failed = 0
    for result in litmus.run(tests, model, results.folder("litmus", args.results)):
        failed += result["verdict"] == "fail"
        if args.json:
            results.emit(result)
        else:
            print(line(result), flush=True)
    say(f"{len(tests) - failed} passed, {failed} failed, with the memory model in {model}")
    return Exit.FAIL if failed else Exit.PASS
