# SPDX-License-Identifier: GPL-2.0
"""Compiles one file of a tree for the analyzer, into a unit of IR and an outline of its text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path

from .. import cache
from ..build import makefiles
from ..build.headers import Headers
from ..errors import CompileError
from ..paths import SCRIPTS
from ..setup import toolchain
from . import analyzer, store
from .store import Made

# These headers turn barriers, warnings and debug assertions into calls.
STAND_INS = SCRIPTS / "explorer/c/include"
TO_IR = "-emit-llvm -Xclang -disable-llvm-passes -Xclang -disable-lifetime-markers -w".split()
WITH_TYPES = "-c -gdwarf-5 -fno-discard-value-names".split()
# With a constant __LINE__, a function that has only moved in its file keeps the same code.
SAME_LINE = "-D__LINE__=1"
# The analyzer's source files that determine the contents of a unit and of an outline.
READERS = ("ir/mod.rs", "ir/llvm.rs", "ir/lower.rs", "source/mod.rs", "source/outline.rs")


@dataclass(frozen=True)
class Source:
    """What to compile in order to read a file: the file itself, or for a header, an includer."""

    files: tuple[str, ...]
    flags: tuple[str, ...] = ()

    def write(self, tree: Headers, stub: Path, keep: Sequence[str] = ()) -> list[str]:
        """Write a C file that includes `files` to `stub`, and return its compiler flags.

        The functions in `keep` are compiled even if nothing uses them.
        """
        lines = [f'#include "{tree.source / it}"' for it in self.files]
        # A header may go on to define a macro with a function's name.
        lines += (f"#undef {it}\nvoid *__UNIQUE_ID_keep_{it} = {it};" for it in keep)
        stub.write_text("".join(f"{it}\n" for it in lines))
        return [f"-I{STAND_INS}", *tree.flags_for(tree.source / self.files[-1]), *self.flags, "-w"]


@memoize
def recipe() -> str:
    """Return a digest of folio_storm's own inputs to a unit, for use in cache keys."""
    ours = [file.read_bytes() for file in [*sorted(STAND_INS.rglob("*.h")), Path(__file__)]]
    readers = [(analyzer.CRATE / "src" / it).read_bytes() for it in READERS]
    return cache.digest(ours, readers, toolchain.clang())


def own(tree: Headers, name: str) -> Source | None:
    """Return the file as its own source, or None if the config does not build it separately."""
    flags = makefiles.flags(tree, name)
    return None if flags is None else Source((name,), flags)


def unit(tree: Headers, source: Source, keep: Sequence[str] = ()) -> Made:
    def make(output: Path) -> None:
        stub, bitcode = output.with_suffix(".c"), output.with_suffix(".bc")
        command = ["clang", *source.write(tree, stub, keep), *TO_IR, *WITH_TYPES, "-MD", str(stub)]
        try:
            tree.run(*command, SAME_LINE, "-o", bitcode)
        except CompileError:
            # A few macros build identifiers from __LINE__, so they need its real value.
            tree.run(*command, "-o", bitcode)
        analyzer.ask("lower", {"bitcode": bitcode, "root": tree.source, "output": output})

    return store.made(tree, (recipe(), source, keep), ".unit", make)


def outline(tree: Headers, source: Source, files: Sequence[str]) -> Made:
    """Outline the `files` that `source` includes. The facts map each file to its functions."""

    def make(output: Path) -> object:
        flags = source.write(tree, stub := output.with_suffix(".c"))
        request = {"source": stub, "flags": flags, "root": tree.source, "files": files}
        return analyzer.ask("outline", request | {"output": output})

    return store.made(tree, (recipe(), source, files), ".outline", make)
