# SPDX-License-Identifier: GPL-2.0
"""folio-storm measure"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import asdict

from .. import results
from ..bench import runner
from ..errors import Exit, unknown
from ..selftest import rates, speed
from ..selftest.rates import Figure
from ..setup.source import SERIES
from ..target import Target

HELP = "measure what check and analyze catch, how often they are wrong, and how long they take"

EARLIER = "7.2"
MEASURES: dict[str, Callable[[], Iterator[Figure]]] = {
    "mutants": lambda: rates.mutants(Target()),
    "held-out": lambda: rates.held_out(Target()),
    "reports": lambda: rates.reports(Target()),
    "alarms": lambda: rates.alarms(Target(), EARLIER),
    "check": lambda: speed.checks(["--series", SERIES]),
    "sweep": lambda: speed.cold_sweep(["--series", SERIES]),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"what to measure, from {', '.join(MEASURES)} (default: all)",
    )
    add("--cases", action="store_true", help="also list each missed bug and each false alarm")
    add("--json", action="store_true", help="print one JSON object per line")


def main(args: argparse.Namespace) -> int:
    for name in set(args.names) - MEASURES.keys():
        raise unknown("measure", name, MEASURES)
    machine = runner.machine(Target("host"))
    where = machine.host
    for figure in (it for name in args.names or MEASURES for it in MEASURES[name]()):
        if args.json:
            results.emit({"kind": "figure", **asdict(figure), "machine": where})
            continue
        print(
            f"{figure.name}: {round(figure.value, 2):g}{figure.unit} ({figure.detail})", flush=True
        )
        for case in figure.cases if args.cases else ():
            print(f"  {case}")
    if not args.json:
        print(f"Measured on {where}.")
    return Exit.PASS
