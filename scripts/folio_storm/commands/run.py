# SPDX-License-Identifier: GPL-2.0
"""folio-storm run"""

import argparse
import textwrap
from collections.abc import Mapping, Sequence

from .. import report, results, target
from ..build import vocabulary
from ..guest import Guest, longer, words
from ..schema import RunResult
from ..steps import say

HELP = "run a storm, or with no keys compare the protocols over the workloads"

PROTOCOLS = ("kernel", "cas", "locked_bit_c", "locked_bit", "mixed", "handoff")
# Each column of the comparison. Yields hold the narrow windows open, so that column has no rate.
COLUMNS: dict[str, dict[str, object]] = {
    **{name: {"workload": name} for name in ("hot", "private", "freeze", "churn", "mix")},
    "churn+yields": {"workload": "churn", "threads": 4, "yield_every": 2},
}
DURATION_MS = 500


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
        "keys", nargs="*", metavar="KEY=VALUE", help="as for the module's `run` file"
    )
    parser.add_argument(
        "--timeout",
        type=target.positive,
        metavar="SECONDS",
        help="for each storm (default: its duration and three minutes)",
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


def _compare(guest: Guest, args: argparse.Namespace) -> int:
    rows: dict[str, Sequence[RunResult]] = {}
    for protocol in PROTOCOLS:
        say(f"storming {protocol}")
        row = []
        for column in COLUMNS.values():
            # A busy host may keep the guest's CPUs from ever running at once.
            for duration_ms in longer(DURATION_MS * (4 if "yield_every" in column else 1)):
                keys = words(protocol=protocol, **column, duration_ms=duration_ms)
                result = guest.run(keys, args.timeout)
                if result["verdict"] != "inconclusive":
                    break
            row.append(result)
            if args.json:
                results.emit(result)
        rows[protocol] = row
    if not args.json:
        print(f"{guest.describe()}\nMillions of operations a second with checks on, and verdict:\n")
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
