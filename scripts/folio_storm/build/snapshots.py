# SPDX-License-Identifier: GPL-2.0
"""Keeps read-only copies of the user's tree, which many commands can compile at once."""

import json
from collections.abc import Iterator
from functools import cache as memoize
from pathlib import Path

from .. import cache, retention
from ..patches import trees
from ..patches.trees import Files, Tree, Unpacked
from ..setup import source
from ..steps import say
from . import checkout

STAMPS = ".folio-storm-stamps.json"
# A tree that differs from a snapshot in more files gets a snapshot of its own.
MOST_EDITS = 400


def _stamps(snapshot: Path) -> dict[str, str] | None:
    """Returns the stamps of the snapshot's files, or None if the snapshot is damaged."""
    return cache.read_json(snapshot / STAMPS, dict) if source.is_tree(snapshot) else None


def _existing(tree: Tree, prefix: str) -> Iterator[tuple[Path, set[str]]]:
    """Yields each snapshot of the tree's directory, with the files in which `tree` differs."""
    for path in cache.directory("snapshots").glob(f"{prefix}-*"):
        if stamps := _stamps(path):
            yield path, tree.differences(stamps)


@memoize
def nearest(tree: Tree) -> Path:
    """Returns a snapshot of `tree`, or of another state of it that differs in few files."""
    if isinstance(tree, Unpacked):
        return tree.path
    prefix = cache.digest(str(tree.path))
    start, names = min(_existing(tree, prefix), key=lambda it: len(it[1]), default=(None, set()))
    if start and not cache.hold(start):
        start = None
    if start and len(names) <= MOST_EDITS:
        return start

    def fill(into: Path) -> None:
        if start:
            checkout.link(start, into)
            (into / STAMPS).unlink()
        wanted = names if start else tree.stamps.keys()
        say(f"copying {len(wanted):,} files of {tree.path} into the cache")
        trees.store(into, tree.read(wanted))
        (into / STAMPS).write_text(json.dumps(tree.stamps))

    made = cache.directory("snapshots") / f"{prefix}-{tree.identity[:12]}"
    cache.mended(made, fill, lambda: bool(_stamps(made)))
    retention.trim("snapshots")
    return made


def edits(snapshot: Path, tree: Tree, more: Files) -> Files:
    """Returns the files in which `tree`, with the edits `more`, differs from `snapshot`."""
    names = set(more)
    if snapshot != tree.path:
        names |= tree.differences(json.loads((snapshot / STAMPS).read_text()))
    files = trees.edited(tree, more, names)
    return {name: file for name, file in files if file != trees.load(snapshot / name)}
