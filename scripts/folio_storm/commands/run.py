# SPDX-License-Identifier: GPL-2.0
"""The command `folio-storm run`."""

import argparse
import textwrap
from collections.abc import Mapping, Sequence

from .. import report, results, target
from ..build import vocabulary
from ..guest import Guest, lengthen, words
from ..schema import RunResult
from ..steps import say

HELP = "run one storm, or with no keys compare several protocols on several workloads"

PROTOCOLS = ("kernel", "cas", "locked_bit_c", "locked_bit", "mixed", "handoff")
# The keys of each column of the comparison. The last column yields the CPU inside the race
# windows, so it shows only a verdict and no rate.
COLUMNS: dict[str, dict[str, object]] = {
    **{name: {"workload": name} for name in ("hot", "private", "freeze", "churn", "mix")},
    "churn+yields": {"workload": "churn", "threads": 4, "yield_every": 2},
}
DURATION_MS = 500
# An inconclusive storm of the comparison is repeated for up to this many times as long.
LONGEST = 16


def _listing(title: str, rows: Mapping[str, str]) -> str:
    lines = (
        textwrap.fill(meaning, 79, initial_indent=f"  {name:15}", subsequent_indent=" " * 17)
        for name, meaning in rows.items()
    )
    return "\n".join([f"{title}:", *lines])


def _vocabulary() -> list[str]:
    keys = vocabulary.keys()
    listed = {name: keys[name].choices for name in ("protocol", "workload")}
    meanings = {
        name: key.help
        + (f" ({', '.join(key.choices)})" if key.choices and name not in listed else "")
        for name, key in keys.items()
    }
    return [_listing("keys", meanings), *(_listing(f"{k}s", v) for k, v in listed.items())]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "\n\n".join([*_vocabulary(), textwrap.fill(parser.epilog or "", 79)])
    parser.add_argument(
        "keys", nargs="*", metavar="KEY=VALUE", help="the storm's settings, listed below"
    )
    parser.add_argument(
        "--timeout",
        type=target.positive,
        metavar="SECONDS",
        help="the time limit for each storm (default: its duration plus three minutes)",
    )
    target.add_arguments(parser)


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 79, initial_indent="  ", subsequent_indent="    ")


def summary(result: RunResult) -> str:
    name = words(**{key: result["params"][key] for key in ("protocol", "workload", "seed")})
    counters = words(**{key: count for key, count in result["counters"].items() if count})
    lines = [
        f"{result['ops']:,} operations by {len(result['threads'])} threads in "
        f"{result['elapsed_ns'] / 1e9:.2f} s: {report.millions_a_second(result)} million a second",
        counters,
        *report.removal(result),
        *report.findings(result),
    ]
    return "\n".join([f"{report.verdict(result)}: {name}", *map(_wrapped, lines)])


def comparison(rows: dict[str, Sequence[RunResult]]) -> str:
    def cell(result: RunResult) -> str:
        if result["params"]["yield_every"]:
            return report.verdict(result)
        verdict = "known" if report.only_known_defects(result) else result["verdict"]
        return f"{report.millions_a_second(result)} {verdict}"

    cells = [[protocol, *map(cell, row)] for protocol, row in rows.items()]
    lines = [report.table([["protocol", *COLUMNS], *cells], right=range(1, len(COLUMNS) + 1))]
    for protocol, row in rows.items():
        for column, result in zip(COLUMNS.values(), row, strict=True):
            if found := report.findings(result):
                ran = {key: result["params"][key] for key in ("duration_ms", "seed")}
                again = words(protocol=protocol, **column, **ran)
                lines += ["", again, *map(_wrapped, found)]
    return "\n".join(lines)


def _cell(guest: Guest, keys: Mapping[str, object], timeout: float | None) -> RunResult:
    def storm(duration_ms: int) -> RunResult:
        return guest.run(words(**keys, duration_ms=duration_ms), timeout)

    first_ms = 4 * DURATION_MS if "yield_every" in keys else DURATION_MS
    return lengthen.until(lengthen.is_conclusive, storm, first_ms, LONGEST * first_ms)[-1]


def _compare(guest: Guest, args: argparse.Namespace) -> int:
    rows: dict[str, Sequence[RunResult]] = {}
    for protocol in PROTOCOLS:
        say(f"storming {protocol}")
        row = []
        for column in COLUMNS.values():
            row.append(result := _cell(guest, {"protocol": protocol, **column}, args.timeout))
            if args.json:
                results.emit(result)
        rows[protocol] = row
    if not args.json:
        print(guest.describe())
        print("Each cell has millions of operations a second, with checks on, and the verdict:\n")
        print(comparison(rows))
    return report.status((result for row in rows.values() for result in row), forgive_known=True)


def main(args: argparse.Namespace) -> int:
    line = " ".join(" ".join(args.keys).split())
    vocabulary.check(line)
    wanted = target.Target.from_args(args)
    with Guest(wanted, results.folder("run", args.results), host_files=False) as guest:
        if not args.keys:
            return _compare(guest, args)
        result = guest.run(line, args.timeout)
        if args.json:
            results.emit(result)
        else:
            print(f"{guest.describe()}\n{summary(result)}")
        return report.status([result])
