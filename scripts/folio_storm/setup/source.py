# SPDX-License-Identifier: GPL-2.0
"""Linux source trees in the cache: Debian's, or from the user's tarball."""

import re
import shutil
from contextlib import suppress
from pathlib import Path

from .. import cache, retention
from ..errors import SetupError, UsageError
from ..steps import step
from . import apt, packages

SERIES = "7.3"
# Backports has the last few series, and the release has a long-term one.
SUITES = ("trixie-backports", "trixie")


def version_in(makefile: str) -> str | None:
    parts = re.findall(r"^(?:VERSION|PATCHLEVEL|SUBLEVEL) = (\d+)$", makefile[:1000], re.MULTILINE)
    return ".".join(parts) if len(parts) == 3 else None


def version(tree: Path) -> str:
    with suppress(OSError):
        if found := version_in((tree / "Makefile").read_text(errors="replace")):
            return found
    raise UsageError(f"'{tree}' is not a Linux source tree")


def require(found: str, oldest: str, what: str) -> None:
    """Refuse a version of Linux that is too old for `what`."""
    if _numbers(found) < _numbers(oldest):
        raise UsageError(f"{what} needs Linux {oldest} or later, and this is Linux {found}")


def enclosing(directory: Path) -> Path | None:
    """The top of the Linux source tree that `directory` is in."""
    for tree in (directory, *directory.parents):
        with suppress(UsageError):
            version(tree)
            return tree
    return None


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def _untar(tarball: Path, into: Path) -> None:
    if tarball.suffix == ".xz":
        packages.require("xz")
    tar = ["tar", "--extract", "--no-same-owner", "--strip-components=1", "--force-local"]
    step(f"unpacking {tarball.name}", [*tar, "--file", tarball, "--directory", into])


def cached(series: str) -> Path | None:
    """The newest tree of `series` that has been fetched."""
    pattern = re.compile(rf"linux-{re.escape(series)}\.\d+")
    trees = [tree for tree in cache.directory("src").iterdir() if pattern.fullmatch(tree.name)]
    return max(trees, key=lambda tree: _numbers(tree.name), default=None)


def _suite(series: str) -> str:
    if not apt.can_fetch():
        raise SetupError("Debian's Linux cannot be fetched without apt: name a tree with --source")
    offered: list[str] = []
    for suite in SUITES:
        offered += (it.removeprefix("linux-source-") for it in apt.names(suite, "linux-source-"))
        if series in offered:
            return suite
    offered = sorted(set(offered), key=_numbers)
    choice = f"--series {offered[-1]} or " if offered else ""
    raise SetupError(
        f"Debian has no Linux {series} (it has {', '.join(offered) or 'none'}): "
        f"use {choice}--source with a tree of your own"
    )


def problem(series: str) -> str | None:
    """Why that series cannot be fetched."""
    try:
        _suite(series)
    except SetupError as error:
        return str(error)
    return None


def debian(series: str) -> Path:
    if (tree := cached(series)) and cache.hold(tree):
        return tree
    with cache.lock(f"linux-{series}"):
        if tree := cached(series):
            return tree
        suite = _suite(series)
        # The tree's name holds the point release, which is known only once it is unpacked.
        work = cache.directory("src") / f".partial-linux-{series}"
        shutil.rmtree(work, ignore_errors=True)
        (work / "tree").mkdir(parents=True)
        cache.hold(work)
        apt.unpack(suite, [f"linux-source-{series}"], work)
        _untar(work / f"usr/src/linux-source-{series}.tar.xz", work / "tree")
        tree = (work / "tree").rename(work.parent / f"linux-{version(work / 'tree')}")
        shutil.rmtree(work)
        cache.hold(tree)
        return tree


def tarball(file: Path) -> Path:
    tree = cache.once(
        cache.directory("src") / f"tarball-{cache.tree_digest(file)}",
        lambda into: _untar(file, into),
    )
    retention.trim("src")
    return tree
