# SPDX-License-Identifier: GPL-2.0
"""folio-storm check"""

import argparse
import difflib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache as memoize
from functools import partial
from pathlib import Path

from .. import results, sarif, target
from ..analyze.raw import audit
from ..check import against, judges, text
from ..check.case import Case, Report, Status
from ..errors import Error, UsageError
from ..patches import change
from ..patches.change import Change
from ..steps import say
from ..target import Target
from ..userspace import configs
from ..userspace.changes import Trees
from ..verdict import Verdict

HELP = "check that a patch or a tree gets folio references right (only --full builds a kernel)"

# The exit status that makes `git bisect run` skip a commit.
CANNOT_JUDGE = 125


def _kinds(text: str) -> list[str]:
    for kind in (it for it in text.split(",") if it not in judges.KINDS):
        [nearest] = difflib.get_close_matches(kind, judges.KINDS, 1, 0)
        raise argparse.ArgumentTypeError(
            f"'{kind}' is not a kind of violation; the nearest is '{nearest}'"
        )
    return text.split(",")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "given",
        nargs="*",
        type=target.patch_source,
        metavar="PATCH",
        help="a patch to check, in any form that --patch takes",
    )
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
        help="let a function pass if static analysis found no bug in it, even though it never ran",
    )
    add(
        "--against",
        action="append",
        default=[],
        metavar="OLD",
        help="also check an earlier revision (patches, or a git revision or range), and list "
        "which findings are fixed, new and still there",
    )
    audit.add_argument(parser)
    add(
        "--full",
        action="store_true",
        help="also build and boot the kernel, and track every folio while mm runs under load",
    )
    add(
        "--bisect",
        action="store_true",
        help="exit with 125 if the tree cannot be judged, so that 'git bisect run' skips it",
    )
    sarif.add_argument(parser)
    target.add_arguments(parser)


def earlier_revision(given: Target, names: Sequence[str]) -> Target:
    """Return the target that the user has `given`, but with the revision that --against names."""
    # --skip and --pick select among the patches of the new revision only.
    tree = change.from_fork_point(replace(given, patches=(), skip=(), pick=()))
    try:
        patches = tuple(map(target.patch_source, names))
    except argparse.ArgumentTypeError as error:
        if len(names) > 1 or not (tree.source and (tree.source / ".git").exists()):
            raise UsageError(str(error)) from error
        start = tree.baseline or (tree.range or "").partition("..")[0] or "HEAD"
        commits = names[0] if ".." in names[0] else f"{start}..{names[0]}"
        return replace(tree, range=commits, baseline=None, committed=True)
    if target.STDIN in patches and target.STDIN in given.patches:
        raise UsageError("standard input can hold only one of the two revisions")
    # If the new revision is a range of git commits, the old patches apply to that range's baseline.
    if not given.patches and (baseline := change.baseline(tree)):
        return replace(baseline, patches=patches)
    return change.from_fork_point(replace(given, patches=patches, skip=(), pick=()))


@contextmanager
def _prefixing_errors() -> Iterator[None]:
    try:
        yield
    except Error as error:
        error.args = (f"--against: {error}",)
        raise


def main(args: argparse.Namespace) -> int:
    args.patches = [*(args.patches or []), *args.given]
    given = Target.from_args(args, here=True)
    wanted = change.from_fork_point(given)
    judged, earlier = configs.resolve(wanted), None
    if args.against:
        with _prefixing_errors():
            older = earlier_revision(given, args.against)
            earlier = older, configs.resolve(older)

    def show(report: Report) -> None:
        if report.text and not args.json:
            print(report.text, flush=True)

    if args.json:
        for line in judged.description:
            say(line)
    else:
        print(text.judged(judged.description), flush=True)
    folder = memoize(partial(results.folder, "check", args.results))
    accepted = [Status(it) for it in args.accept]

    def case(aim: Target, tree: Change, into: Callable[[], Path]) -> Case:
        return Case(aim, tree, Trees(aim, tree), args.allow, into, args.reviewed)

    result = judges.run(case(wanted, judged, folder), args.full, accepted, show)
    fields, compared = result.json(), list[str]()
    if earlier:
        say("checking the earlier revision")
        beside = memoize(lambda: results.folder("check", folder() / "against"))
        with _prefixing_errors():
            old = judges.run(case(*earlier, beside), args.full, accepted)
        groups = against.sort(old, result)
        fields["against"], compared = against.json(old, groups), list(against.text(old, groups))
    if args.sarif:
        with results.keeping(args.sarif):
            sarif.write(args.sarif, fields)
    if result.violations or args.results or args.full:
        with results.keeping("the result"):
            results.record(folder(), fields)
    if args.json:
        results.emit(fields)
    else:
        print(text.summary(result, compared))
    if args.bisect and result.verdict == Verdict.INCONCLUSIVE:
        return CANNOT_JUDGE
    return result.verdict.status
