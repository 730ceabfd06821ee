# SPDX-License-Identifier: GPL-2.0
"""Compiles the files that the analyzer asks for, which define callees or contain callers."""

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

# A callee is searched for in its caller's own subsystem, and then in these directories.
SHARED = """
mm fs block lib fs/iomap fs/netfs fs/jbd2 fs/crypto fs/verity mm/damon kernel kernel/dma net/core
arch/x86/mm arch/x86/mm/pat
""".split()
# If a function's effect on a reference changes and more files than this call it, the function
# cannot be judged.
MOST_CALLERS = 48


class Built(NamedTuple):
    """A source file, with a tree whose config builds it."""

    tree: Headers
    source: units.Source

    def unit(self) -> Path:
        return units.unit(self.tree, self.source).file


def _first_built(trees: Iterable[Headers], names: Sequence[str]) -> Built | None:
    found = (Built(tree, it) for tree in trees for name in names if (it := units.own(tree, name)))
    return next(found, None)


def _unit(built: Built | None) -> Path | None:
    """Return the file's unit, or None if the file does not compile outside a kernel build."""
    try:
        return built.unit() if built else None
    except CompileError:
        return None


class Library:
    """One tree under several configs, from the quickest to compile to the most complete."""

    def __init__(self, target: Target, change: Change, first: Settings | None = None) -> None:
        self.change = change
        self.settings = [first or configs.base(target), *configs.wider(target)]
        self._prepared = memoize(lambda it: headers.prepared(change, self.settings[it]))

    def trees(self, widest: int | None = None) -> Iterator[Headers]:
        return map(self._prepared, range(len(self.settings))[:widest])

    def built(self, name: str, widest: int | None = None) -> Built | None:
        """Return the file in the first config that builds it, among the first `widest` configs."""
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
        """Compile the files that define the functions in `wanted`, given where each is called."""
        files = dict.fromkeys(filter(None, (self._definition(*it) for it in wanted.items())))
        return {"units": [it for it in in_parallel(_unit, files) if it]}


def callers(sides: Sequence[Library], file: str, name: str) -> dict[str, object]:
    """Compile the files that may call a function, in the baseline and in the patched tree."""
    tree = next(sides[1].trees())
    folders = hosts.scope(file) if file.endswith(".h") else hosts.EVERYWHERE
    say(f"looking for the callers of {name}()")
    files = [it for it in tree.mentioning([name], folders) if it.endswith(".c")]
    # The changed files are already loaded, and only files that x86-64 builds can be read.
    files = [it for it in files if it not in sides[1].change.files and sides[1].built(it, 2)]

    def compiled(job: tuple[Library, str]) -> Path | None:
        return _unit(job[0].built(job[1], 2))

    made = in_parallel(compiled, [(side, it) for it in files[:MOST_CALLERS] for side in sides])
    pairs = [it for it in zip(made[::2], made[1::2], strict=True) if all(it)]
    return {"units": pairs, "is_complete": len(pairs) == len(files)}


def server(
    sides: Sequence[Library], done: Callable[[str], object] = lambda file: None, apart: bool = False
) -> Callable[[Mapping[str, Any]], object]:
    """Return a function that answers the analyzer's questions.

    Callees are compiled in the first tree. If `apart` is true, the trees differ so much that each
    gets its own callees.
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
