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
    add(
        "--against",
        action="append",
        default=[],
        metavar="OLD",
        help="an earlier revision, as patches or in git: say what is fixed, new and still there",
    )
    audit.add_argument(parser)
    add("--full", action="store_true", help="then boot the kernel, and run mm under the tracker")
    add("--bisect", action="store_true", help="exit with 125 where there is no verdict")
    sarif.add_argument(parser)
    target.add_arguments(parser)


def earlier_revision(given: Target, names: Sequence[str]) -> Target:
    """The target that the user has `given`, with the revision that --against names in its place."""
    # The numbers of --skip and --pick are those of the new revision's parts.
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
    # If the new revision is a git tree's commits, the old one goes on the baseline of those.
    if not given.patches and (baseline := change.baseline(tree)):
        return replace(baseline, patches=patches)
    return change.from_fork_point(replace(given, patches=patches, skip=(), pick=()))


@contextmanager
def _blaming_the_earlier() -> Iterator[None]:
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
        with _blaming_the_earlier():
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
        with _blaming_the_earlier():
            old = judges.run(case(*earlier, beside), args.full, accepted)
        fates = against.sort(old, result)
        fields["against"], compared = against.json(old, fates), list(against.text(old, fates))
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
