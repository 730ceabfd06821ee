# SPDX-License-Identifier: GPL-2.0
"""Compiling the files that the analyzer asks for: those of callees, and those of callers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache as memoize
from pathlib import Path
from typing import Any, NamedTuple

from ..build import headers, symbols
from ..build.headers import Headers, Settings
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


class Built(NamedTuple):
    """A file, in a tree whose config builds it."""

    tree: Headers
    source: units.Source

    def unit(self) -> Path:
        return units.unit(self.tree, self.source).file


def _first_built(trees: Iterable[Headers], names: Sequence[str]) -> Built | None:
    found = (Built(tree, it) for tree in trees for name in names if (it := units.own(tree, name)))
    return next(found, None)


def _unit(built: Built | None) -> Path | None:
    """None too if the file needs what only a kernel's build makes."""
    try:
        return built.unit() if built else None
    except CompileError:
        return None


class Library:
    """One tree under each config, from the quickest to compile to the widest."""

    def __init__(self, target: Target, change: Change, first: Settings | None = None) -> None:
        self.change = change
        self.settings = [first or configs.base(target), *configs.wider(target)]
        self._prepared = memoize(lambda it: headers.prepared(change, self.settings[it]))

    def trees(self, widest: int | None = None) -> Iterator[Headers]:
        return map(self._prepared, range(len(self.settings))[:widest])

    def built(self, name: str, widest: int | None = None) -> Built | None:
        """In the first tree that builds the file."""
        return _first_built(self.trees(widest), [name])

    def _definition(self, name: str, caller: str) -> Built | None:
        base = self._prepared(0)
        files = list(
            symbols.definitions(
                base, name, dict.fromkeys([*symbols.neighbours(base, caller), *SHARED])
            )
        )
        return _first_built(self.trees(2), files) if files else None

    def define(self, wanted: Mapping[str, str]) -> dict[str, list[Path]]:
        """`wanted` has each function with a file that calls it."""
        files = dict.fromkeys(filter(None, (self._definition(*it) for it in wanted.items())))
        return {"units": [it for it in in_parallel(_unit, files) if it]}


def callers(sides: Sequence[Library], file: str, name: str) -> dict[str, object]:
    """The units, in the baseline and in the patched tree, of the files that may call a function."""
    tree = next(sides[1].trees())
    folders = hosts.scope(file) if file.endswith(".h") else hosts.EVERYWHERE
    say(f"looking for the callers of {name}()")
    files = [it for it in tree.mentioning([name], folders) if it.endswith(".c")]
    # The changed files are loaded already, and only a file built for x86-64 can be read.
    files = [it for it in files if it not in sides[1].change.files and sides[1].built(it, 2)]

    def compiled(job: tuple[Library, str]) -> Path | None:
        return _unit(job[0].built(job[1], 2))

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
