# SPDX-License-Identifier: GPL-2.0
"""Turns the kernel's `function+0xoffset/0xsize` into files and lines, with inlined calls."""

import json
import posixpath
import re
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from ..build.kernel import Kernel
from ..races.explorer import Where
from ..sandbox import Box
from ..setup import toolchain

SYMBOL = re.compile(r"([\w.$]+)\+0x([0-9a-f]+)/0x([0-9a-f]+)( \[[\w-]+\])?")


class Symbols:
    """The symbols of one kernel. Without debug information, a place has only a function name."""

    def __init__(self, kernel: Kernel, inserted: Mapping[str, Sequence[int]]) -> None:
        """`inserted` has the lines that folio_storm's patches add, which the user's tree lacks."""
        self._kernel, self._inserted = kernel, inserted
        self.vmlinux = kernel.dir / "vmlinux"
        self._places: dict[int, list[Where]] = {}

    def tool(self, *command: str | Path) -> str:
        """Returns a tool's output. It runs confined, since the user's Makefiles made vmlinux."""
        env = toolchain.environment(install=False, kernel_rust=False)
        return Box(reads=[self._kernel.dir]).capture(command, env).stdout

    @cached_property
    def functions(self) -> Mapping[str, list[tuple[int, int]]]:
        """Maps each name to its starts and sizes. As in kallsyms, a function ends at the next."""
        file = self._kernel.dir / "System.map"
        rows = [it.split() for it in file.read_text().splitlines()] if file.exists() else []
        text = [(int(it[0], 16), it[2]) for it in rows if len(it) == 3 and it[1] in "tTwW"]
        ends = dict(pairwise(sorted({start for start, _ in text})))
        found: dict[str, list[tuple[int, int]]] = {}
        for start, name in text:
            found.setdefault(name, []).append((start, ends.get(start, start) - start))
        return found

    def address(self, symbol: str) -> int | None:
        """Returns None for a module's code. Static functions of one name differ in their size."""
        if not (parts := SYMBOL.fullmatch(symbol)) or parts[4]:
            return None
        offset, size = int(parts[2], 16), int(parts[3], 16)
        candidates = self.functions.get(parts[1], [])
        start = min(candidates, key=lambda it: abs(it[1] - size), default=None)
        return start and start[0] + offset

    def _where(self, frame: Mapping[str, object]) -> Where:
        file = posixpath.normpath(str(frame["FileName"])).removeprefix(f"{self._kernel.source}/")
        line = int(str(frame["Line"]))
        line -= bisect_left(self._inserted.get(file, ()), line)
        return Where(file=file, line=line, function=str(frame["FunctionName"]))

    def places(self, addresses: Iterable[int]) -> Mapping[int, list[Where]]:
        """Maps each address to its place and those of its inlined callers, the innermost first."""
        wanted = list(addresses)
        new = sorted(set(wanted) - self._places.keys()) if self.vmlinux.exists() else []
        # The batches keep the command line within the system's limit.
        for batch in (new[at : at + 20_000] for at in range(0, len(new), 20_000)):
            options = ["--relativenames", "--output-style=JSON", f"--obj={self.vmlinux}"]
            for entry in json.loads(
                self.tool("llvm-symbolizer", *options, *map(hex, batch)) or "[]"
            ):
                frames = [self._where(it) for it in entry.get("Symbol", []) if it["FileName"]]
                self._places[int(entry["Address"], 16)] = frames
        return {it: self._places.get(it, []) for it in wanted}

    def calls(self, symbols: Iterable[str]) -> Mapping[str, list[Where]]:
        """Works like places(), for the calls that return to these symbols."""
        addresses = {it: self.address(it) for it in symbols}
        known = self.places(it - 1 for it in addresses.values() if it)
        return {
            symbol: (known[address - 1] if address else [])
            or [Where(file="", line=0, function=re.split(r"[+.]", symbol)[0])]
            for symbol, address in addresses.items()
        }
