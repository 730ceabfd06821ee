# SPDX-License-Identifier: GPL-2.0
"""Reads the race files that a command is given, and compares verdicts with `# expect` lines."""

import argparse
import codecs
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import results
from ..errors import Exit, UsageError
from ..steps import say

EXPECT = re.compile(r"(?im)^[>\s]*(?:#|//|/\*)\s*expect\b:?(.*?)(?:\*/)?\s*$")
# The key for an expectation that names no protocol, such as `# expect fail`.
EVERY = ""


@dataclass(frozen=True)
class Race:
    name: str
    text: bytes

    def expects(self) -> dict[str, str]:
        """Returns, for each protocol, a verdict or a kind that must be among the violations."""
        text = self.text.decode("utf-8-sig", errors="replace").replace("\r", "\n")
        words = re.sub(r"\s*=\s*", "=", " ".join(EXPECT.findall(text))).replace(",", " ")
        pairs = (word.rpartition("=") for word in words.lower().replace("-", "_").split())
        return {protocol: verdict for protocol, _, verdict in pairs}


def _read(name: str) -> Race:
    try:
        text = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read '{name}': {error.strerror}") from error
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", errors="replace").encode()
    return Race(name, text)


def read(names: Iterable[str | Path]) -> list[Race]:
    """Reads race files. A directory stands for the *.race files in it, at any depth."""
    races: list[Race] = []
    for name in map(str, names):
        files = sorted(map(str, Path(name).rglob("*.race"))) if Path(name).is_dir() else [name]
        if not files:
            raise UsageError(f"there is no *.race file in '{name}'")
        races += map(_read, files)
    return races


def _protocols(text: str) -> list[str]:
    if not re.fullmatch(r"\w+(,\w+)*", text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a protocol's name, or a list of them")
    return text.split(",")


def add_arguments(parser: argparse.ArgumentParser, verb: str) -> None:
    parser.add_argument(
        "--protocol",
        action="extend",
        type=_protocols,
        metavar="P[,P...]",
        help=f"{verb} under these protocols (default with --expect: those that each file names)",
    )
    parser.add_argument(
        "--expect",
        action="store_true",
        help="compare each verdict with the file's '# expect' line; exit with 0 if all match",
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a race file, a directory of race files, or - for standard input",
    )


@dataclass
class Suite:
    """The races to run under each protocol and, with --expect, how their verdicts compare."""

    races: Sequence[Race]
    protocols: Sequence[str] | None
    expect: bool
    refused: bool = False
    compared: list[bool] = field(default_factory=list)

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> "Suite":
        if not args.protocol and not args.expect:
            raise UsageError("name the protocols with --protocol, or give --expect")
        suite = cls(read(args.files), args.protocol, args.expect)
        for race in suite.races if args.expect else ():
            if not race.expects():
                raise UsageError(f"{race.name}: --expect needs a line like '# expect cas=pass'")
            if not args.protocol and set(race.expects()) == {EVERY}:
                raise UsageError(f"{race.name}: its '# expect' names no protocol: add --protocol")
        return suite

    def cases(self, unable: Collection[str] = ()) -> Iterator[tuple[Race, str]]:
        """Yields each race with each protocol that it should run under.

        A protocol that only a file names is skipped if the command is `unable` to run it.
        """
        for race in self.races:
            expects = race.expects()
            for protocol in self.protocols or [it for it in expects if it != EVERY]:
                if self.expect and protocol not in expects and EVERY not in expects:
                    say(f"{race.name}: skipping {protocol}, for which the file expects nothing")
                elif not self.protocols and protocol in unable:
                    say(f"{race.name}: skipping {protocol}, which only 'replay' can run")
                else:
                    yield race, protocol

    def refuse(self, race: Race, why: str) -> None:
        say(f"{race.name}: {why}")
        self.refused = True

    def _compare(self, race: Race, protocol: str, result: Mapping[str, Any]) -> str:
        expects, verdict = race.expects(), result["verdict"]
        expected = expects.get(protocol) or expects[EVERY]
        kinds = dict.fromkeys(it["kind"] for it in result["violations"]["list"])
        self.compared.append(expected == verdict or expected in kinds)
        found = f"{verdict} ({', '.join(kinds)})" if kinds else verdict
        if self.compared[-1]:
            return f"ok: {race.name} under {protocol}: {found}"
        return f"not ok: {race.name} under {protocol}: {found}, but {expected} is expected"

    def show(
        self, race: Race, protocol: str, result: Mapping[str, Any], text: str, as_json: bool
    ) -> None:
        """Prints a result. With --expect, an expected result gets one line in place of `text`."""
        line = self._compare(race, protocol, result) if self.expect else ""
        if as_json:
            results.emit({**result, "as_expected": self.compared[-1]} if self.expect else result)
        elif not self.expect:
            print(text)
        else:
            print(line if self.compared[-1] else f"{line}\n\n{text.lstrip()}\n")

    def status(self, of_verdicts: Exit) -> Exit:
        if self.expect and not self.compared and not self.refused:
            raise UsageError("no file has an '# expect' line for these protocols")
        if self.refused:
            return Exit.USAGE
        if self.expect:
            return Exit.PASS if all(self.compared) else Exit.FAIL
        return of_verdicts
