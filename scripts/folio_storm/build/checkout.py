# SPDX-License-Identifier: GPL-2.0
"""Keeps a patched tree at a fixed path, so that make rebuilds only what a change touches."""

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
    # The patched tree. Do not write to it, because its files may be hard links.
    source: Path
    # The build directory. It is as the last build left it, unless trust.py had to reset it.
    objects: Path


# A function that fills a new checkout with an Unpacked tree and a build of that tree. Its arguments
# are the paths to fill and the paths that they will be renamed to. It returns the names of the
# files that may differ from the Unpacked tree.
Seed = Callable[[Checkout, Checkout], Iterable[str]]


def link(tree: Path, copy: Path) -> None:
    step(f"linking a copy of {tree}", ["cp", "--archive", "--link", f"{tree}/.", copy])


def _inside(home: Path) -> Checkout:
    return Checkout(home / "source", home / "objects")


def _save(file: Path, value: object) -> None:
    file.with_suffix(".new").write_text(json.dumps(value))
    file.with_suffix(".new").replace(file)


def _is_intact(home: Path) -> bool:
    if cache.read_json(home / "stamps.json", dict) is None or not _inside(home).source.is_dir():
        return False
    match cache.read_json(home / "state.json", list):
        case [str() | None, list()]:
            return True
    return False


def _update(home: Path, change: Change) -> None:
    """Updates the checkout's source to match `change`.

    An interruption is safe: at every moment, each source file either matches stamps.json or is
    listed in state.json.
    """
    tree, state, stamps = change.tree, home / "state.json", home / "stamps.json"
    identity, edited = json.loads(state.read_text())
    names = {*edited, *change.edits}
    if identity != tree.identity:
        names |= tree.differences(json.loads(stamps.read_text()))
    if len(names) > 10_000:
        say(f"copying {len(names):,} files of {tree.path} into {home}")
    trust.before_update(home, change, names)
    _save(state, [identity if identity == tree.identity else None, list(names)])
    trees.store(_inside(home).source, trees.edited(tree, change.edits, names))
    trust.after_update(home, change)
    if identity != tree.identity:
        _save(stamps, tree.stamps)
    _save(state, [tree.identity, list(change.edits)])


@contextmanager
def checkout(
    change: Change, purpose: str, seed: Seed | None = None, avoid_waiting: bool = False
) -> Iterator[Checkout]:
    """Yields the patched tree and a build directory, both locked until the block ends.

    The paths depend only on the tree's location and on `purpose`, which must be valid in a file
    name. A file gets a new timestamp only if it has changed since those paths were last used. With
    `avoid_waiting`, another pair of paths is used if another command has locked the usual pair.
    """
    name = f"{purpose}-{cache.digest(str(change.tree.path))}"
    others = [f"{name}-{number}" for number in range(1, CPUS)] if avoid_waiting else []
    home = cache.directory("checkouts") / next(filterfalse(cache.is_locked, [name, *others]), name)

    def create(into: Path) -> None:
        new = _inside(into)
        for directory in new:
            directory.mkdir()
        edited = list(seed(new, _inside(home))) if seed else []
        if not seed and isinstance(change.tree, Unpacked):
            link(change.tree.path, new.source)
        trust.initialise(into, change.tree, edited)
        _save(into / "stamps.json", {})
        _save(into / "state.json", [None, edited])

    cache.mended(home, create, partial(_is_intact, home))
    # Each kind of checkout has its own limit, so that quick checks do not evict a kernel's objects.
    retention.trim("checkouts", purpose.partition("-")[0])
    with cache.lock(home.name):
        _update(home, change)
        yield _inside(home)
