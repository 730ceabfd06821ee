# SPDX-License-Identifier: GPL-2.0
"""folio-storm matrix"""

import argparse

from .. import report, results, target
from ..errors import UsageError
from ..selftest import detectors, matrix

HELP = "run every detector against every planted bug, and print how long each detection took"


def _detectors(text: str) -> list[str]:
    names = text.lower().split(",")
    if wrong := [name for name in names if name not in matrix.DETECTORS]:
        choices = ", ".join(matrix.DETECTORS)
        raise argparse.ArgumentTypeError(
            f"there is no detector '{wrong[0]}': choose from {choices}"
        )
    return names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bugs", nargs="*", metavar="BUG", help="the bugs to plant (default: all)")
    parser.add_argument(
        "--only",
        type=_detectors,
        default=matrix.DETECTORS,
        metavar="DETECTORS",
        help=f"the detectors to run, separated by commas (default: {','.join(matrix.DETECTORS)})",
    )
    target.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    known = {bug.name: bug for bug in detectors.bugs()}
    if wrong := [name for name in args.bugs if name not in known]:
        raise UsageError(f"there is no planted bug '{wrong[0]}': choose from {', '.join(known)}")
    bugs = [known[name] for name in dict.fromkeys(args.bugs or known)]
    wanted = target.Target.from_args(args)
    folder = results.folder("matrix", args.results)
    columns, machine = matrix.fill(wanted, folder, args.only, bugs)
    rows = matrix.judge(columns, bugs, machine)
    for row in rows:
        results.record(folder, row)
        if args.json:
            results.emit(row)
    if not args.json:
        print(matrix.text(rows))
    return report.status(rows)
