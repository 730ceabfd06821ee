# SPDX-License-Identifier: GPL-2.0
"""The command `folio-storm torture`."""

import argparse
import math
import random
from collections import Counter
from dataclasses import asdict
from typing import TypedDict

from .. import results, target, torture
from ..guest import Guest
from ..steps import say
from ..torture import formats
from ..verdict import Verdict

HELP = "cycle through protocols, workloads and disturbances, and end with one verdict"


class Summary(TypedDict):
    kind: str
    verdict: Verdict
    seed: int
    cases: Counter[str]
    ops: int
    faults: Counter[str]


def _minutes(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time above 0")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--minutes", type=_minutes, default=10, metavar="N", help="how long to run (default: 10)"
    )
    parser.add_argument("--seed", type=target.positive, help="repeat an earlier run's choices")
    parser.add_argument(
        "--storm-ms",
        type=target.positive,
        default=1000,
        metavar="MS",
        help="the duration of each storm (default: 1000)",
    )
    target.add_arguments(parser)


def _summary(cases: list[torture.Case], seed: int) -> Summary:
    return {
        "kind": "torture",
        "verdict": torture.verdict(cases),
        "seed": seed,
        "cases": Counter(case.verdict for case in cases),
        "ops": sum(case.ops for case in cases),
        "faults": Counter(case.fault for case in cases if case.fault and case.verdict != "fail"),
    }


def _counted(counts: Counter[str]) -> str:
    parts = ", ".join(f"{name}: {count}" for name, count in sorted(counts.items()))
    return f"{counts.total()} ({parts})" if parts else "0"


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    seed = args.seed or random.randrange(1, 1 << 32)
    folder = results.folder("torture", args.results)
    cases: list[torture.Case] = []
    with Guest(wanted, folder, host_files=False) as guest:
        say(f"torturing for {args.minutes:g} minutes with --seed {seed}")
        try:
            for case in torture.Torture(guest, seed, args.storm_ms).run(args.minutes * 60):
                cases.append(case)
                if args.json:
                    results.emit({"kind": "case"} | asdict(case))
                else:
                    print(f"{case.verdict}: {case.name}", *case.details, sep="\n    ", flush=True)
            guest.check()
        except BaseException as error:
            # A CI system must not take the report of a run that was cut short for a pass.
            cases.append(torture.Case("the run finishes", "fail", repr(error).splitlines()))
            raise
        finally:
            with results.keeping(f"the reports in {folder}"):
                results.set_aside(folder / "torture.ktap").write_text(formats.ktap(cases))
                results.set_aside(folder / "torture.xml").write_text(formats.junit(cases))
    summary = _summary(cases, seed)
    results.record(folder, summary)
    if args.json:
        results.emit(summary)
    else:
        print(f"\n{guest.describe()}, {args.minutes:g} minutes, --seed {seed}")
        print(f"cases: {_counted(summary['cases'])}")
        print(f"operations: {summary['ops']:,}")
        print(f"faults survived: {_counted(summary['faults'])}")
        if unproven := torture.unproven(cases):
            print(f"workloads with no conclusive case: {', '.join(sorted(unproven))}")
        print(f"verdict: {summary['verdict']}")
    return summary["verdict"].status
