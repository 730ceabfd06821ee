# SPDX-License-Identifier: GPL-2.0
"""A patched tree at a lasting path, so that make rebuilds only what a change touches."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from .. import cache, retention
from ..patches import trees
from ..patches.change import Change
from ..patches.trees import Unpacked
from ..steps import CPUS, say, step
from . import trust


class Checkout(NamedTuple):
    # Not to be written to: its files may be hard links.
    source: Path
    # The caller's, and as the last one left it, unless that ran code which this tree lacks.
    objects: Path


# Fills the directories of a new checkout, which will then be at the second pair of paths, with an
# Unpacked tree and a build of it. Returns the files that may differ from that tree.
Seed = Callable[[Checkout, Checkout], Iterable[str]]


def link(tree: Path, copy: Path) -> None:
    step(f"linking a copy of {tree}", ["cp", "--archive", "--link", f"{tree}/.", copy])


def _inside(home: Path) -> Checkout:
    return Checkout(home / "source", home / "objects")


def _save(file: Path, value: object) -> None:
    file.with_suffix(".new").write_text(json.dumps(value))
    file.with_suffix(".new").replace(file)


def _is_whole(home: Path) -> bool:
    if cache.read_json(home / "stamps.json", dict) is None or not _inside(home).source.is_dir():
        return False
    match cache.read_json(home / "state.json", list):
        case [str() | None, list()]:
            return True
    return False


def _update(home: Path, change: Change) -> None:
    """At every moment, each file of the source is as stamps.json says or is named in state.json."""
    tree, state, stamps = change.tree, home / "state.json", home / "stamps.json"
    identity, edited = json.loads(state.read_text())
    names = {*edited, *change.edits}
    if identity != tree.identity:
        names |= tree.differences(json.loads(stamps.read_text()))
    if len(names) > 10_000:
        say(f"copying {len(names):,} files of {tree.path} into {home}")
    trust.prepare(home, change, names)
    _save(state, [identity if identity == tree.identity else None, list(names)])
    trees.store(_inside(home).source, trees.edited(tree, change.edits, names))
    trust.settle(home, change)
    if identity != tree.identity:
        _save(stamps, tree.stamps)
    _save(state, [tree.identity, list(change.edits)])


@contextmanager
def checkout(
    change: Change, purpose: str, seed: Seed | None = None, spares: bool = False
) -> Iterator[Checkout]:
    """The patched tree, and a directory to build in, which are ours alone until the block ends.

    The paths depend only on where the tree is and on `purpose`, a word fit for a file's name.
    A file has a new time only if it differs from what the last user of those paths had.
    With `spares`, a command takes another pair of paths sooner than wait for these.
    """
    name = f"{purpose}-{cache.digest(str(change.tree.path))}"
    others = [f"{name}-{number}" for number in range(1, CPUS)] if spares else []
    home = cache.directory("checkouts") / next(filterfalse(cache.is_locked, [name, *others]), name)

    def create(into: Path) -> None:
        new = _inside(into)
        for directory in new:
            directory.mkdir()
        edited = list(seed(new, _inside(home))) if seed else []
        if not seed and isinstance(change.tree, Unpacked):
            link(change.tree.path, new.source)
        trust.begin(into, change.tree, edited)
        _save(into / "stamps.json", {})
        _save(into / "state.json", [None, edited])

    cache.mended(home, create, partial(_is_whole, home))
    # By kind of purpose, so that quick checks of many trees do not cost a kernel its objects.
    retention.trim("checkouts", purpose.partition("-")[0])
    with cache.lock(home.name):
        _update(home, change)
        yield _inside(home)
