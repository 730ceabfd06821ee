# SPDX-License-Identifier: GPL-2.0
"""folio-storm analyze"""

import argparse
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .. import report, results, sarif, target
from ..analyze import findings, sweep
from ..analyze.library import Library
from ..analyze.raw import audit
from ..analyze.raw import text as raw
from ..analyze.raw.audit import Reviews
from ..analyze.raw.reading import Reading
from ..build.headers import Headers
from ..check.case import Status
from ..errors import UsageError
from ..patches.change import Change
from ..races.explorer import Remark, Where
from ..races.findings import verdict as verdict_line
from ..races.timeline import wrapped
from ..schema import Finding
from ..steps import say
from ..target import Target
from ..userspace import configs, other_files
from ..verdict import Verdict

HELP = "follow every path of the functions in some files, and report leaks and other refcount bugs"

DEFAULT = "mm"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="FILE|DIR",
        help="a file or a directory of the kernel tree (default: the C files that --patch "
        f"changes, or else {DEFAULT})",
    )
    parser.add_argument(
        "--raw-counts",
        action="store_true",
        help="do not follow paths, but list the code that stores, increments or decrements "
        "_refcount without testing it (in the whole tree, unless you name files)",
    )
    audit.add_argument(parser)
    sarif.add_argument(parser)
    target.add_arguments(parser)


def _changed(args: argparse.Namespace, judged: Change) -> list[str]:
    changed = judged.theirs.files.items() if args.patches else ()
    return [name for name, it in changed if other_files.is_c(name) and it[1]] or [DEFAULT]


def _names(args: argparse.Namespace, judged: Change) -> list[str]:
    """Return the names relative to the top of the tree.

    Inside the user's own tree, a name may be relative to the current directory.
    """
    top = judged.tree.path.resolve()
    here = [Path(it).resolve() for it in args.names]
    return [
        os.path.relpath(path, top) if path.is_relative_to(top) and path.exists() else name
        for name, path in zip(args.names, here, strict=True)
    ]


def _doubts(swept: sweep.Swept, named: Sequence[str]) -> list[Remark]:
    """Return the reasons for an inconclusive verdict.

    A file that could not be read counts only if the user named it or nothing was read, because a
    directory may hold files for other architectures.
    """
    doubts = [
        Remark(
            detail=it["doubt"], site=Where(file=it["file"], line=it["line"], function=it["name"])
        )
        for it in swept.functions
        if it["doubt"]
    ]
    unread = [it for it in swept.unread if it in named or not swept.files]
    return doubts + [
        Remark(detail=f"{it} was not read: {swept.unread[it]}", site=None) for it in unread
    ]


@dataclass(frozen=True)
class Found:
    violations: Sequence[Finding]
    doubts: Sequence[Remark]
    # The JSON fields that are specific to this kind of analysis.
    fields: Mapping[str, object]
    # The lines to print between the violations and the verdict. `remark` goes on the verdict's
    # line.
    lines: Sequence[str]
    remark: str = ""


def _not_seen(doubts: Sequence[Remark]) -> list[str]:
    return [wrapped(f"not judged: {it['detail']}", 0) for it in doubts]


def _paths(library: Library, tree: Headers, names: Sequence[str]) -> Found:
    swept = sweep.sweep(library, sweep.files(tree, names))
    doubts = _doubts(swept, [os.path.normpath(it) for it in names])
    followed = [it for it in swept.functions if it["handles_references"] or it["doubt"]]
    fields = {
        "functions": [
            {key: it[key] for key in ("name", "file", "line")}
            | {"status": Status.NOT_JUDGED if it["doubt"] else Status.ANALYZED}
            | {"reason": it["doubt"]}
            for it in followed
        ],
        "notes": [
            {"detail": f"{it} was not read: {why}", "site": None}
            for it, why in swept.unread.items()
        ],
        "files": swept.files,
    }
    lines = _not_seen(doubts)
    if swept.unread:
        unread = ", ".join(swept.unread)
        lines.append(wrapped(f"These files were skipped, as no config compiles them: {unread}", 0))
    read = report.count(len(swept.functions), "function"), report.count(len(swept.files), "file")
    handling = report.count(len(followed), "function")
    lines.append(f"Analyzed {' in '.join(read)}, and found gets or puts in {handling}.")
    found = findings.violations([it for it in swept.findings if it["sure"]], tree, ())
    return Found(found, doubts, fields, lines)


def _raw_counts(wanted: Target, tree: Reading, names: Sequence[str], reviews: Reviews) -> Found:
    places = [sweep.place(tree.tree, it) for it in names] or ["."]
    fields: dict[str, object] = {"functions": [], "notes": [], "files": [], "raw_counts": None}
    if not tree.dead:
        return Found([], [audit.NOT_FOUND], fields, _not_seen([audit.NOT_FOUND]))
    found = audit.whole(wanted, tree, places).reviewed(reviews)
    fields |= {"files": sorted({it.file for it in found.sites}), "raw_counts": found.json()}
    lines, remark = list(raw.listing(found)), "; ".join(raw.remarks(found))
    return Found(found.violations(tree, ()), found.doubts, fields, lines, remark)


def main(args: argparse.Namespace) -> int:
    if args.reviewed and not args.raw_counts:
        raise UsageError("--reviewed needs --raw-counts")
    began, wanted = time.monotonic_ns(), Target.from_args(args, here=True)
    judged = configs.resolve(wanted)
    for line in judged.description:
        say(line)
    library, names = Library(wanted, judged), _names(args, judged)
    tree = configs.prepared(judged, library.settings[0], configs.required(wanted))
    if args.raw_counts:
        found = _raw_counts(wanted, audit.under_its_options(wanted, judged), names, args.reviewed)
    else:
        found = _paths(library, tree, names or _changed(args, judged))
    listed = found.violations
    verdict = Verdict.of(failed=bool(listed), doubted=bool(found.doubts))
    reason = "; ".join(it["detail"] for it in found.doubts)
    result = {
        "schema": 1,
        "kind": "analyze",
        "verdict": verdict,
        "reason": reason if verdict == Verdict.INCONCLUSIVE else None,
        "judged": list(judged.description),
        "violations": {"total": len(listed), "unknown": len(listed), "list": listed},
        "doubts": found.doubts,
        **found.fields,
        "elapsed_ns": time.monotonic_ns() - began,
    }
    if args.results:
        with results.keeping("the result"):
            results.record(results.folder("analyze", args.results), result)
    if args.sarif:
        with results.keeping(args.sarif):
            sarif.write(args.sarif, result)
    if args.json:
        results.emit(result)
    else:
        lines = [line for it in listed for line in findings.text(it)]
        last = verdict_line(verdict, [it["kind"] for it in listed], "" if listed else found.remark)
        print(*lines, *found.lines, last, sep="\n")
    return verdict.status
