# SPDX-License-Identifier: GPL-2.0
"""folio-storm clean"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from .. import cache, report, results, retention
from ..errors import Exit, UsageError, unknown
from ..retention import KINDS, Entry
from ..steps import say
from ..target import positive

HELP = "list the cache's entries by size, or remove entries"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        metavar="NAME",
        help=(
            f"an entry to remove, or a directory to empty: {', '.join(KINDS)} (default: "
            "list the entries and remove nothing)"
        ),
    )
    add("--all", action="store_true", help="remove everything but the results")
    add(
        "--older-than",
        type=positive,
        metavar="DAYS",
        help="remove only entries that have been unused for DAYS days; with no NAME, implies --all",
    )
    add("--dry-run", action="store_true", help="list what would be removed")
    add("--json", action="store_true", help="print one JSON object per line")


def _named(name: str, entries: Sequence[Entry]) -> list[Entry]:
    if name.rstrip("/") in KINDS:
        return [entry for entry in entries if entry.kind == name.rstrip("/")]
    paths = {cache.directory("") / name, Path(name).resolve()}
    if found := [entry for entry in entries if entry.path in paths or entry.path.name == name]:
        return found
    if "/" in name:
        raise UsageError(
            f"'{name}' is not an entry of the cache. Run 'folio-storm clean' to list the entries"
        )
    raise unknown("cache directory or entry", name, KINDS)


def _chosen(args: argparse.Namespace, entries: Sequence[Entry]) -> list[Entry]:
    found = [entry for name in args.names for entry in _named(name, entries)]
    # Results cannot be rebuilt, so they are removed only when the user names them.
    if args.all or not args.names:
        found += (entry for entry in entries if entry.kind != "results")
    cutoff = time.time() - 86400 * args.older_than if args.older_than else float("inf")
    return [entry for entry in dict.fromkeys(found) if entry.used < cutoff]


def _mib(size: int) -> str:
    return f"{size / 2**20:,.0f}"


def _table(sizes: dict[Entry, int], states: dict[Entry, str]) -> str:
    # Every command leaves a results directory, so they are summed in one row.
    kept = [entry for entry in sizes if entry.kind == "results" and states[entry] == "kept"]
    rows = [
        (size, time.strftime("%Y-%m-%d", time.localtime(it.used)), it.name, states[it])
        for it, size in sizes.items()
        if it not in kept
    ]
    if kept:
        rows.append((sum(map(sizes.__getitem__, kept)), "", f"results ({len(kept)})", "kept"))
    lines = [
        (_mib(size), used, name, "" if state == "kept" else state)
        for size, used, name, state in sorted(rows, reverse=True)
    ]
    total = (_mib(sum(sizes.values())), "", "total", "")
    return report.table([("MiB", "last used", "entry", ""), *lines, total], right=[0])


def main(args: argparse.Namespace) -> int:
    entries = [entry for kind in KINDS for entry in retention.entries(kind)]
    removing = args.names or args.all or args.older_than
    chosen = _chosen(args, entries) if removing else entries
    say(f"the cache is {cache.directory('')}")
    sizes = retention.sizes(chosen)
    states = dict.fromkeys(chosen, "would be removed" if removing else "kept")
    if removing and not args.dry_run:
        states = {entry: "removed" if retention.remove(entry) else "in use" for entry in chosen}
    if args.json:
        for entry, size in sizes.items():
            facts = {"bytes": size, "used": int(entry.used), "state": states[entry]}
            results.emit({"entry": entry.name, "path": str(entry.path)} | facts)
    else:
        print(_table(sizes, states))
    if not removing:
        say(
            "nothing was removed. To remove entries, name them or their directory, or use --all "
            "or --older-than DAYS"
        )
    return Exit.PASS
