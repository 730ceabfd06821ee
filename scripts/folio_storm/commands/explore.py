# SPDX-License-Identifier: GPL-2.0
"""The `folio-storm explore` command."""

import argparse
import difflib
from functools import cache as memoize
from pathlib import Path

from .. import report, results, target
from ..errors import UsageError
from ..races import explorer, files, findings
from ..races.explorer import Exploration
from ..steps import say
from ..userspace import configs
from ..userspace.objects import Request

HELP = "try every interleaving of a race, on a kernel tree's own C or on a Rust protocol"

REPLAY_ONLY = ("locked_bit_c", "mixed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_arguments(parser, "explore")
    target.add_arguments(parser)


def _run(args: argparse.Namespace, protocol: str, chosen: list[files.Race]) -> explorer.Run:
    if protocol != "kernel":
        return explorer.explore(protocol, chosen)
    wanted = target.Target.from_args(args, here=True)
    judged = configs.resolve(wanted)
    for line in judged.description:
        say(line)
    return explorer.explore_tree(Request.of(wanted, judged), chosen)


def main(args: argparse.Namespace) -> int:
    suite = files.Suite.from_args(args)
    cases = list(dict.fromkeys(suite.cases(unable=REPLAY_ONLY)))
    protocols, known = list(dict.fromkeys(it for _, it in cases)), explorer.protocols()
    for protocol in (it for it in protocols if it not in known):
        [nearest] = difflib.get_close_matches(protocol, known, 1, 0)
        raise UsageError(
            f"'{protocol}': cannot be explored; choose from {' '.join(known)}; "
            f"the nearest is '{nearest}'"
        )
    if "kernel" not in protocols and (args.patches or args.source or args.kernel):
        raise UsageError("--patch, --source and --kernel need --protocol kernel")

    found: dict[tuple[files.Race, str], Exploration | str] = {}
    for protocol in protocols:
        chosen = [race for race, it in cases if it == protocol]
        run = _run(args, protocol, chosen)
        found |= {(race, protocol): it for race, it in zip(chosen, run.results, strict=True)}

    folder = memoize(lambda: results.folder("explore", args.results))
    explored: list[Exploration] = []
    for race, protocol in cases:
        if isinstance(result := found[race, protocol], str):
            suite.refuse(race, result)
            continue
        if (violations := result["violations"]["list"]) or args.results:
            prefix = f"{Path(race.name).stem}-{protocol}-".lstrip("-")
            saved = findings.explain(violations)
            with results.keeping("the races"):
                saved = findings.saved(saved, folder(), prefix)
            result = {**result, "violations": {**result["violations"], "list": saved}}
            with results.keeping("the result"):
                results.record(folder(), result)
        text = findings.exploration(result)
        if explored:
            text = f"\n{text}"
        suite.show(race, protocol, result, text, args.json)
        explored.append(result)
    return suite.status(report.status_of({it["verdict"] for it in explored}))
