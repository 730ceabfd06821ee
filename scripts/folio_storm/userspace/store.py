# SPDX-License-Identifier: GPL-2.0
"""Caches what is compiled from a tree, for as long as the files that were read stay the same."""

import json
import os
import shlex
import tempfile
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path
from typing import Any

from .. import cache, retention
from ..build.headers import Headers
from ..steps import CPUS

# The most versions of one output that are kept. Each comes from a different patch.
MOST_VERSIONS = 24

# Several jobs of a check compile at once. This limits them to one compiler for each CPU.
_compilers = threading.Semaphore(CPUS)


@dataclass(frozen=True)
class Made:
    file: Path
    # The files of the tree that the output was made from, or None if they are not known.
    inputs: frozenset[str] | None
    facts: Any = None


@memoize
def _store(identity: str) -> Path:
    cache.hold(store := cache.directory(f"units/{identity}"))
    retention.trim("units")
    return store


def _inputs(tree: Headers, depfile: Path) -> Iterable[str]:
    text = depfile.read_text(errors="replace").replace("\\\n", " ")
    paths = map(os.path.normpath, shlex.split(text) if "\\" in text else text.split())
    return {it.removeprefix(f"{tree.source}/") for it in paths if it.startswith(f"{tree.source}/")}


def _version(tree: Headers, inputs: Iterable[str] | None) -> str:
    return tree.edited(tree.edits if inputs is None else inputs)


def _saved(tree: Headers, slot: Path, suffix: str) -> Made | None:
    for record in slot.glob("*.facts"):
        if not (saved := cache.fetch(record)):
            continue
        inputs, facts, checksum = json.loads(saved)
        file = record.with_suffix(suffix)
        if record.stem == _version(tree, inputs) and cache.checksum(file) == checksum:
            with suppress(OSError):
                record.touch()
            return Made(file, inputs and frozenset(inputs), facts)
    return None


def _trim(slot: Path, suffix: str) -> None:
    with suppress(FileNotFoundError):
        records = sorted(slot.glob("*.facts"), key=lambda it: -it.stat().st_mtime)
        for record in records[MOST_VERSIONS:]:
            record.unlink()
            record.with_suffix(suffix).unlink()


def made(tree: Headers, recipe: object, suffix: str, make: Callable[[Path], Any]) -> Made:
    """Return the cached output for `recipe`, or create it by calling `make(output)`.

    `make` lists its inputs in output.d, as `clang -MD` does, and may return facts to cache with the
    output. `recipe` must cover everything that determines the output, apart from the tree.
    """
    slot = _store(tree.identity) / cache.digest(recipe)
    if found := _saved(tree, slot, suffix):
        return found
    slot.mkdir(exist_ok=True)
    with _compilers, tempfile.TemporaryDirectory(dir=slot, prefix=".partial-") as scratch:
        # Another job may have made it while this one waited.
        if found := _saved(tree, slot, suffix):
            return found
        output = Path(scratch, f"output{suffix}")
        facts, depfile = make(output), output.with_suffix(".d")
        inputs = sorted(_inputs(tree, depfile)) if depfile.exists() else None
        file = output.replace(slot / f"{_version(tree, inputs)}{suffix}")
    cache.put(
        file.with_suffix(".facts"), json.dumps([inputs, facts, cache.checksum(file)]).encode()
    )
    _trim(slot, suffix)
    return Made(file, None if inputs is None else frozenset(inputs), facts)
