# SPDX-License-Identifier: GPL-2.0
"""Compiling the files that the analyzer asks for: those of callees, and those of callers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache as memoize
from pathlib import Path
from typing import Any

from ..build import headers, symbols
from ..build.headers import Headers
from ..errors import CompileError
from ..patches.change import Change
from ..steps import in_parallel, say
from ..target import Target
from ..userspace import configs, hosts, units

# After a file's own subsystem, its callees are looked for in these folders.
SHARED = """
mm fs block lib fs/iomap fs/netfs fs/jbd2 fs/crypto fs/verity mm/damon kernel kernel/dma net/core
arch/x86/mm arch/x86/mm/pat
""".split()
# A function with callers in more files is not judged when its effect changes.
MOST_CALLERS = 48


def unit(tree: Headers, name: str) -> Path | None:
    """None if the config does not build the file, or it needs what only a kernel's build makes."""
    try:
        source = units.own(tree, name)
        return units.unit(tree, source).file if source else None
    except CompileError:
        return None


class Library:
    """One tree under each config, from the quickest to compile to the widest."""

    def __init__(self, target: Target, change: Change) -> None:
        self.change, self.settings = change, [configs.base(target), *configs.wider(target)]
        self._prepared = memoize(lambda it: headers.prepared(change, self.settings[it]))

    def trees(self, widest: int | None = None) -> Iterator[Headers]:
        return map(self._prepared, range(len(self.settings))[:widest])

    def tree_for(self, name: str, widest: int | None = None) -> Headers | None:
        """The first that builds the file."""
        return next((it for it in self.trees(widest) if units.own(it, name)), None)

    def _definition(self, name: str, caller: str) -> tuple[Headers, str] | None:
        base = self._prepared(0)
        files = list(
            symbols.definitions(
                base, name, dict.fromkeys([*symbols.neighbours(base, caller), *SHARED])
            )
        )
        found = (
            (tree, file)
            for tree in self.trees(2 if files else 0)
            for file in files
            if units.own(tree, file)
        )
        return next(found, None)

    def define(self, wanted: Mapping[str, str]) -> dict[str, list[Path]]:
        """`wanted` has each function with a file that calls it."""
        files = dict.fromkeys(filter(None, (self._definition(*it) for it in wanted.items())))
        return {"units": [it for it in in_parallel(lambda it: unit(*it), files) if it]}


def callers(sides: Sequence[Library], file: str, name: str) -> dict[str, object]:
    """The units, in the baseline and in the patched tree, of the files that may call a function."""
    tree = next(sides[1].trees())
    folders = hosts.scope(file) if file.endswith(".h") else hosts.EVERYWHERE
    say(f"looking for the callers of {name}()")
    files = [it for it in tree.mentioning([name], folders) if it.endswith(".c")]
    # The changed files are loaded already, and only a file built for x86-64 can be read.
    files = [it for it in files if it not in sides[1].change.files and sides[1].tree_for(it, 2)]

    def compiled(job: tuple[Library, str]) -> Path | None:
        found = job[0].tree_for(job[1], 2)
        return unit(found, job[1]) if found else None

    made = in_parallel(compiled, [(side, it) for it in files[:MOST_CALLERS] for side in sides])
    pairs = [it for it in zip(made[::2], made[1::2], strict=True) if all(it)]
    return {"units": pairs, "is_complete": len(pairs) == len(files)}


def server(
    sides: Sequence[Library], done: Callable[[str], object] = lambda file: None, apart: bool = False
) -> Callable[[Mapping[str, Any]], object]:
    """Answers the analyzer's questions. Callees come from the first tree, unless the trees are
    so far `apart` that each needs its own.
    """

    def serve(question: Mapping[str, Any]) -> object:
        match question:
            case {"define": wanted, "side": side}:
                return sides[side if apart else 0].define(wanted)
            case {"callers": [file, name]}:
                return callers(sides, file, name)
        done(question["done"])
        return None

    return serve
