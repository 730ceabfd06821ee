# SPDX-License-Identifier: GPL-2.0
"""One file of a tree as the analyzer reads it: its IR, and the outline of its text."""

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

# They make barriers, warnings and debug assertions into calls.
STAND_INS = SCRIPTS / "explorer/c/include"
TO_IR = "-emit-llvm -Xclang -disable-llvm-passes -Xclang -disable-lifetime-markers -w".split()
WITH_TYPES = "-c -gdwarf-5 -fno-discard-value-names".split()
# A function that has only moved down its file then has the same code.
SAME_LINE = "-D__LINE__=1"
# The parts of the analyzer that decide what a unit and an outline hold.
READERS = ("ir/mod.rs", "ir/llvm.rs", "ir/lower.rs", "source/mod.rs", "source/outline.rs")


@dataclass(frozen=True)
class Source:
    """What to compile in order to see a file: itself, or for a header, a file that includes it."""

    files: tuple[str, ...]
    flags: tuple[str, ...] = ()

    def write(self, tree: Headers, stub: Path, keep: Sequence[str] = ()) -> list[str]:
        """Write it to `stub`, and give its flags. The functions to `keep` get code, even unused."""
        lines = [f'#include "{tree.source / it}"' for it in self.files]
        # A header may go on to define a macro with a function's name.
        lines += (f"#undef {it}\nvoid *__UNIQUE_ID_keep_{it} = {it};" for it in keep)
        stub.write_text("".join(f"{it}\n" for it in lines))
        return [f"-I{STAND_INS}", *tree.flags_for(tree.source / self.files[-1]), *self.flags, "-w"]


@memoize
def recipe() -> str:
    """Changes whenever our side of a unit does."""
    ours = [file.read_bytes() for file in [*sorted(STAND_INS.rglob("*.h")), Path(__file__)]]
    readers = [(analyzer.CRATE / "src" / it).read_bytes() for it in READERS]
    return cache.digest(ours, readers, toolchain.clang())


def own(tree: Headers, name: str) -> Source | None:
    """None if the config does not build this file by itself."""
    flags = makefiles.flags(tree, name)
    return None if flags is None else Source((name,), flags)


def unit(tree: Headers, source: Source, keep: Sequence[str] = ()) -> Made:
    def make(output: Path) -> None:
        stub, bitcode = output.with_suffix(".c"), output.with_suffix(".bc")
        command = ["clang", *source.write(tree, stub, keep), *TO_IR, *WITH_TYPES, "-MD", str(stub)]
        try:
            tree.run(*command, SAME_LINE, "-o", bitcode)
        except CompileError:
            # A few macros make names from the line's number.
            tree.run(*command, "-o", bitcode)
        analyzer.ask("lower", {"bitcode": bitcode, "root": tree.source, "output": output})

    return store.made(tree, (recipe(), source, keep), ".unit", make)


def outline(tree: Headers, source: Source, files: Sequence[str]) -> Made:
    """Its facts are those of `files` that `source` includes, each with the functions in it."""

    def make(output: Path) -> object:
        flags = source.write(tree, stub := output.with_suffix(".c"))
        request = {"source": stub, "flags": flags, "root": tree.source, "files": files}
        return analyzer.ask("outline", request | {"output": output})

    return store.made(tree, (recipe(), source, files), ".outline", make)
