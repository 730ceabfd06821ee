# SPDX-License-Identifier: GPL-2.0
"""Every function of some files and folders, with no baseline."""

import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import cache, retention
from ..build.headers import Headers
from ..errors import CompileError, UsageError, nearest
from ..steps import in_parallel, say
from ..userspace import analyzer, hosts
from .library import Library, server

# The files that one process reads. It keeps them and their callees in memory.
BATCH = 24
PROGRESS_SECONDS = 5


@dataclass(frozen=True)
class Swept:
    # Each has a name, a file and a line, says whether it handles references, and has a
    # `doubt` if it was not followed to its end.
    functions: Sequence[Mapping[str, Any]]
    findings: Sequence[Mapping[str, Any]]
    files: Sequence[str]
    # The files that could not be read, each with the reason.
    unread: Mapping[str, str]


class Progress:
    def __init__(self, verb: str, total: int) -> None:
        self._verb, self._total, self._done, self._told = verb, total, 0, time.monotonic()

    def advance(self, _name: object = None) -> None:
        self._done += 1
        if time.monotonic() - self._told > PROGRESS_SECONDS:
            self._told = time.monotonic()
            say(f"{self._verb} {self._done:,} of {self._total:,} files")


def _under(tree: Headers, name: str) -> Iterator[str]:
    if tree.has(name):
        yield name
        return
    present = (str(it.relative_to(tree.source)) for it in (tree.source / name).rglob("*.c"))
    added = (
        it
        for it in tree.edits
        if it.endswith(".c") and it.startswith(f"{name}/".removeprefix("./"))
    )
    yield from sorted(it for it in {*present, *added} if tree.has(it))


def place(tree: Headers, name: str) -> str:
    """A C file, or a folder that has some, as the user has named it from the tree's top."""
    name = os.path.normpath(name)
    if name.startswith(("/", "..")):
        raise UsageError(
            f"'{name}' is not in the tree: name a file or a folder of it, such as mm/gup.c"
        )
    if tree.has(name) and not name.endswith((".c", ".h")):
        raise UsageError(f"'{name}' is not C")
    if not any(_under(tree, name)) and not any((tree.source / name).rglob("*.h")):
        folder = os.path.dirname(name)
        beside = [str(it.relative_to(tree.source)) for it in (tree.source / folder).glob("*")]
        hint = "" if name in beside else nearest(name, beside)
        raise UsageError(f"the tree has no C file at '{name}'.{hint}")
    return name


def files(tree: Headers, names: Sequence[str]) -> list[str]:
    """A folder stands for its C files that mention pages."""
    found: list[str] = []
    for name in (place(tree, it) for it in names):
        if not (inside := list(_under(tree, name))):
            raise UsageError(f"the tree has no C file at '{name}', only headers: name one of those")
        found += inside if inside == [name] else with_pages(tree, inside)
    return list(dict.fromkeys(found))


def with_pages(tree: Headers, names: Sequence[str]) -> list[str]:
    """Those that have the word somewhere. To compile the others would double a sweep's time."""
    return [it for it in names if any(word in tree.text(it).lower() for word in ("page", "folio"))]


def _compile(library: Library, name: str) -> Path | str:
    """The file's unit, or why there is none."""
    try:
        if built := library.built(name):
            return built.unit()
        hosted = (hosts.through_a_host(it, name) for it in library.trees(2))
        if found := next(filter(None, hosted), None):
            return found[0].file
    except CompileError as error:
        if name in library.change.files:
            raise
        return f"it does not compile by itself: {str(error).splitlines()[1]}"
    return "no config for x86-64 builds it"


def compiled(library: Library, names: Sequence[str]) -> tuple[dict[str, Path], dict[str, str]]:
    """The unit of each file that has one, and for each other file the reason."""
    progress = Progress("compiled", len(names))

    def one(name: str) -> Path | str:
        made = _compile(library, name)
        progress.advance()
        return made

    # The configs are made one at a time, and before any thread needs them.
    for name in names:
        library.built(name)
    made = dict(zip(names, in_parallel(one, names), strict=True))
    return (
        {name: it for name, it in made.items() if isinstance(it, Path)},
        {name: it for name, it in made.items() if isinstance(it, str)},
    )


def sweep(library: Library, names: Sequence[str]) -> Swept:
    made, unread = compiled(library, names)
    progress, tree = Progress("analyzed", len(made)), next(library.trees())
    # A callee in any file may decide a finding, so the whole tree is part of the key.
    key = cache.digest(tree.identity, tree.edited(tree.edits), str(analyzer.program()))
    cache.hold(folder := cache.directory(f"objects/swept-{key}"))
    retention.trim("objects")

    def batch(pairs: Sequence[tuple[str, Path]]) -> Any:
        if saved := cache.fetch(file := folder / cache.digest(pairs)):
            return json.loads(saved)
        answer = analyzer.ask("sweep", {"files": pairs}, server([library], progress.advance))
        cache.put(file, json.dumps(answer).encode())
        return answer

    pairs = list(made.items())
    answers = in_parallel(batch, [pairs[at : at + BATCH] for at in range(0, len(pairs), BATCH)])
    functions, findings = (
        [it for answer in answers for it in answer[key]] for key in ("functions", "findings")
    )
    return Swept(functions, findings, list(made), unread)
