# SPDX-License-Identifier: GPL-2.0
"""Asks make which C files a config builds, and which extra flags each file gets."""

import posixpath
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path

from ..sandbox import Box
from .headers import Headers

# These flags affect the meaning of the C. The others affect only warnings and code generation.
MEANINGFUL = ("-I", "-D", "-U", "-include", "-f")


@dataclass(frozen=True)
class Folder:
    """What one directory's Makefile builds. Paths are relative to the top of the tree."""

    sources: frozenset[str] = frozenset()
    folders: frozenset[str] = frozenset()
    flags: tuple[str, ...] = ()
    # The flags for this directory and its subdirectories (subdir-ccflags-y).
    inherited: tuple[str, ...] = ()
    # The flags for single source files (CFLAGS_name.o).
    own: Mapping[str, tuple[str, ...]] | None = None


def _meaningful(text: str) -> tuple[str, ...]:
    words = shlex.split(text)
    pairs = zip(["", *words], words, strict=False)
    return tuple(it for before, it in pairs if it.startswith(MEANINGFUL) or before in MEANINGFUL)


@memoize
def folder(tree: Headers, name: str) -> Folder:
    names = (posixpath.join(name, it) for it in ("Kbuild", "Makefile"))
    if not (makefile := next(filter(tree.has, names), None)):
        return Folder()
    variables = {"srctree": tree.source, "objtree": tree.objects, "makefile": tree.path(makefile)}
    variables |= {"src": tree.source / name, "obj": Path(name)}
    make = [
        "env",
        "-i",
        "make",
        "-sRr",
        "-C",
        str(tree.objects),
        "-f",
        str(Path(__file__).with_name("ask.mk")),
    ]
    make += (f"{key}={value}" for key, value in variables.items())
    answer = Box(reads=[tree.source]).capture(make).stdout
    said = dict(
        it.removeprefix("storm ").split("=", 1)
        for it in answer.split("\n")
        if it.startswith("storm ")
    )

    def inside(entry: str) -> str:
        return posixpath.normpath(posixpath.join(name, entry))

    entries = said.get("objects", "").split()
    sources = {it: inside(f"{it[:-2]}.c") for it in entries if it.endswith(".o")}
    return Folder(
        frozenset(sources.values()),
        frozenset(inside(it) for it in entries if it.endswith("/")),
        _meaningful(said.get("flags", "")),
        _meaningful(said.get("inherited", "")),
        {source: _meaningful(said[it]) for it, source in sources.items() if said.get(it)},
    )


def flags(tree: Headers, name: str, within: str = "") -> tuple[str, ...] | None:
    """Returns the flags that the Makefiles add for a C file, or None if the file is not built."""
    rules = folder(tree, within)
    if name in rules.sources and tree.has(name):
        return (*rules.inherited, *rules.flags, *(rules.own or {}).get(name, ()))
    for below in sorted(it for it in rules.folders if name.startswith(f"{it}/") and it != within):
        if (found := flags(tree, name, below)) is not None:
            return (*rules.inherited, *found)
    return None


def builds(tree: Headers, name: str) -> bool:
    return flags(tree, name) is not None


def names(tree: Headers, name: str) -> bool:
    """Returns whether the Makefile beside a C file mentions its object, under any config."""
    folder, base = posixpath.split(name)
    texts = (tree.text(f"{folder}/{it}") for it in ("Kbuild", "Makefile"))
    return any(f"{base[:-2]}.o" in it.split() for it in texts)
