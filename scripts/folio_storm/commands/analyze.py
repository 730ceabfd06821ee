# SPDX-License-Identifier: GPL-2.0
"""folio-storm analyze"""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

from .. import report, results, sarif, target
from ..analyze import findings, sweep
from ..analyze.library import Library
from ..check.case import Status
from ..patches.change import Change
from ..races.findings import verdict as verdict_line
from ..races.timeline import wrapped
from ..steps import say
from ..userspace import configs, other_files
from ..verdict import Verdict

HELP = "follow every path of every function in some files, and report leaks and other faults"

DEFAULT = "mm"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="FILE|DIR",
        help=f"in the tree (default: the C files that --patch changes, or else {DEFAULT})",
    )
    sarif.add_argument(parser)
    target.add_arguments(parser)


def _names(args: argparse.Namespace, judged: Change) -> list[str]:
    """From the top of the tree. Inside the user's tree, a name may be from the current folder."""
    if not args.names:
        changed = judged.theirs.files.items() if args.patches else ()
        return [name for name, it in changed if other_files.is_c(name) and it[1]] or [DEFAULT]
    top = judged.tree.path.resolve()
    here = [Path(it).resolve() for it in args.names]
    return [
        os.path.relpath(path, top) if path.is_relative_to(top) and path.exists() else name
        for name, path in zip(args.names, here, strict=True)
    ]


def _doubts(swept: sweep.Swept, named: Sequence[str]) -> list[dict[str, object]]:
    """A folder may hold files for other machines, but a file that is named has to be read."""
    doubts: list[dict[str, object]] = [
        {
            "detail": it["doubt"],
            "site": {"file": it["file"], "line": it["line"], "function": it["name"]},
        }
        for it in swept.functions
        if it["doubt"]
    ]
    unread = [it for it in swept.unread if it in named or not swept.files]
    return doubts + [
        {"detail": f"{it} was not read: {swept.unread[it]}", "site": None} for it in unread
    ]


def main(args: argparse.Namespace) -> int:
    began, wanted = time.monotonic_ns(), target.Target.from_args(args, here=True)
    judged = configs.resolve(wanted)
    for line in judged.description:
        say(line)
    library, names = Library(wanted, judged), _names(args, judged)
    tree = configs.prepared(judged, library.settings[0], configs.required(wanted))
    swept = sweep.sweep(library, sweep.files(tree, names))
    found = findings.violations([it for it in swept.findings if it["sure"]], tree, ())
    doubts = _doubts(swept, [os.path.normpath(it) for it in names])
    verdict = Verdict.of(failed=bool(found), doubted=bool(doubts))
    followed = [it for it in swept.functions if it["handles_references"] or it["doubt"]]
    result = {
        "schema": 1,
        "kind": "analyze",
        "verdict": verdict,
        "reason": "; ".join(str(it["detail"]) for it in doubts)
        if verdict == Verdict.INCONCLUSIVE
        else None,
        "judged": list(judged.description),
        "functions": [
            {key: it[key] for key in ("name", "file", "line")}
            | {"status": Status.NOT_JUDGED if it["doubt"] else Status.ANALYZED}
            | {"reason": it["doubt"]}
            for it in followed
        ],
        "violations": {"total": len(found), "unknown": len(found), "list": found},
        "doubts": doubts,
        "notes": [
            {"detail": f"{it} was not read: {why}", "site": None}
            for it, why in swept.unread.items()
        ],
        "files": swept.files,
        "elapsed_ns": time.monotonic_ns() - began,
    }
    if args.results:
        results.record(results.folder("analyze", args.results), result)
    if args.sarif:
        sarif.write(args.sarif, result)
    if args.json:
        results.emit(result)
        return verdict.status
    lines = [line for it in found for line in findings.text(it)]
    lines += (wrapped(f"not seen: {it['detail']}", 0) for it in doubts)
    if swept.unread:
        lines.append(
            wrapped(
                f"Not read, for want of a config that compiles them: {', '.join(swept.unread)}", 0
            )
        )
    read = report.count(len(swept.functions), "function"), report.count(len(swept.files), "file")
    lines.append(f"Read {' in '.join(read)}, of which {len(followed):,} handle a reference.")
    print(*lines, verdict_line(verdict, [it["kind"] for it in found]), sep="\n")
    return verdict.status
