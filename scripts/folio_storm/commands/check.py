# SPDX-License-Identifier: GPL-2.0
"""folio-storm check"""

import argparse
import difflib
from functools import cache as memoize
from functools import partial

from .. import results, sarif, target
from ..check import judges, text
from ..check.case import Case, Report, Status
from ..errors import Error, Exit
from ..guest import machines
from ..patches import change
from ..steps import say
from ..userspace import configs
from ..userspace.changes import Trees

HELP = "say whether a patch's or a tree's refcount is correct; only --full builds a kernel"

# What `git bisect run` takes to mean "skip this commit".
CANNOT_JUDGE = 125


def _kinds(text: str) -> list[str]:
    for kind in (it for it in text.split(",") if it not in judges.KINDS):
        [nearest] = difflib.get_close_matches(kind, judges.KINDS, 1, 0)
        raise argparse.ArgumentTypeError(
            f"'{kind}' is no kind of violation; the nearest is '{nearest}'"
        )
    return text.split(",")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("given", nargs="*", type=target.patch_source, metavar="PATCH", help="as for --patch")
    add(
        "--allow",
        action="extend",
        type=_kinds,
        default=[],
        metavar="KIND",
        help="show this kind of violation, but do not fail on it",
    )
    add(
        "--accept",
        action="append",
        choices=[Status.ANALYZED.value],
        default=[],
        help="let a function pass whose paths were followed, though nothing ran it",
    )
    add("--full", action="store_true", help="then build the kernel, boot it and test its callers")
    add("--bisect", action="store_true", help="exit with 125 where there is no verdict")
    sarif.add_argument(parser)
    target.add_arguments(parser)


def _check(args: argparse.Namespace) -> int:
    args.patches = [*(args.patches or []), *args.given]
    wanted = change.from_fork_point(target.Target.from_args(args, here=True))
    judged = configs.resolve(wanted)

    def show(report: Report) -> None:
        if report.text and not args.json:
            print(report.text, flush=True)

    if args.json:
        for line in judged.description:
            say(line)
    else:
        print(text.judged(judged.description), flush=True)
    folder = memoize(partial(results.folder, "check", args.results))
    machine = partial(machines.native, args=args)
    case = Case(wanted, judged, Trees(wanted, judged), args.allow, folder, machine)
    result = judges.run(case, args.full, [Status(it) for it in args.accept], show)
    if args.sarif:
        sarif.write(args.sarif, result.json())
    if result.violations or args.results or args.full:
        results.record(folder(), result.json())
    if args.json:
        results.emit(result.json())
    else:
        print(text.summary(result))
    return result.verdict.status


def main(args: argparse.Namespace) -> int:
    try:
        status = _check(args)
    except Error as error:
        if not args.bisect or error.status == Exit.FAIL:
            raise
        say(str(error))
        return CANNOT_JUDGE
    return CANNOT_JUDGE if args.bisect and status == Exit.INCONCLUSIVE else status
