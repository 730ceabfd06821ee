# SPDX-License-Identifier: GPL-2.0
"""Analyzes every function in some files and directories, without a baseline."""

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

# The number of files that one analyzer process reads. It keeps them and their callees in memory.
BATCH = 24
PROGRESS_SECONDS = 5


@dataclass(frozen=True)
class Swept:
    # Each function has a `name`, `file`, `line` and `handles_references`. Its `doubt` says why the
    # search did not finish, or is None.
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
    """Check and normalize the name of a C file or a directory, relative to the top of the tree."""
    name = os.path.normpath(name)
    if name.startswith(("/", "..")):
        raise UsageError(
            f"'{name}' is not in the tree: name a file or a directory in it, such as mm/gup.c"
        )
    if tree.has(name) and not name.endswith((".c", ".h")):
        raise UsageError(f"'{name}' is not a C file")
    if not any(_under(tree, name)) and not any((tree.source / name).rglob("*.h")):
        folder = os.path.dirname(name)
        beside = [str(it.relative_to(tree.source)) for it in (tree.source / folder).glob("*")]
        hint = "" if name in beside else nearest(name, beside)
        raise UsageError(f"the tree has no C file at '{name}'.{hint}")
    return name


def files(tree: Headers, names: Sequence[str]) -> list[str]:
    """Expand the names to C files. A directory stands for its C files that mention pages."""
    found: list[str] = []
    for name in (place(tree, it) for it in names):
        if not (inside := list(_under(tree, name))):
            raise UsageError(f"'{name}' contains only headers: name the header that you mean")
        found += inside if inside == [name] else with_pages(tree, inside)
    return list(dict.fromkeys(found))


def with_pages(tree: Headers, names: Sequence[str]) -> list[str]:
    """Keep the files that contain "page" or "folio". Compiling the rest would double the time."""
    return [it for it in names if any(word in tree.text(it).lower() for word in ("page", "folio"))]


def _compile(library: Library, name: str) -> Path | str:
    """Return the file's unit, or the reason why it could not be compiled."""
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
    return "no x86-64 config builds it"


def compiled(library: Library, names: Sequence[str]) -> tuple[dict[str, Path], dict[str, str]]:
    """Return the unit of each file that compiles, and the reason for each file that does not."""
    progress = Progress("compiled", len(names))

    def one(name: str) -> Path | str:
        made = _compile(library, name)
        progress.advance()
        return made

    # Prepare the configs one at a time, before any thread needs them.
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
