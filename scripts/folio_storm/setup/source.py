# SPDX-License-Identifier: GPL-2.0
"""Unpacks Linux source trees into the cache, from Debian or from the user's tarball."""

import json
import re
import shutil
from contextlib import suppress
from functools import cache as memoize
from pathlib import Path

from .. import cache, retention
from ..errors import SetupError, UsageError
from ..steps import capture, say, step
from . import apt, packages, toolchain

SERIES = "7.3"
# The oldest series that `check` supports.
OLDEST = "6.12"
# A file in the cache's src directory. It names the series to use after Debian has dropped SERIES.
SUBSTITUTE = ".substitute"
# Backports has the last few series, and the stable release has a long-term series.
SUITES = ("trixie-backports", "trixie")


def version_in(makefile: str) -> str | None:
    parts = re.findall(r"^(?:VERSION|PATCHLEVEL|SUBLEVEL) = (\d+)$", makefile[:1000], re.MULTILINE)
    return ".".join(parts) if len(parts) == 3 else None


def version(tree: Path) -> str:
    with suppress(OSError):
        if found := version_in((tree / "Makefile").read_text(errors="replace")):
            return found
    raise UsageError(
        f"'{tree}' is not a Linux source tree: it has no Makefile that gives a kernel version"
    )


def is_tree(path: Path) -> bool:
    with suppress(UsageError):
        return bool(version(path))
    return False


def require(found: str, oldest: str, what: str) -> None:
    """Raises UsageError if the Linux version `found` is older than `oldest`, which `what` needs."""
    if _numbers(found) < _numbers(oldest):
        raise UsageError(f"{what} needs Linux {oldest} or later, and this is Linux {found}")


def enclosing(directory: Path) -> Path | None:
    """Returns the top of the Linux source tree that contains `directory`, if there is one."""
    return next(filter(is_tree, (directory, *directory.parents)), None)


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def _untar(tarball: Path, into: Path) -> None:
    if tarball.suffix == ".xz":
        packages.require("xz")
    tar = ["tar", "--extract", "--no-same-owner", "--strip-components=1", "--force-local"]
    step(f"unpacking {tarball.name}", [*tar, "--file", tarball, "--directory", into])


def cached(series: str) -> Path | None:
    """Returns the newest tree of `series` that is in the cache."""
    pattern = re.compile(rf"linux-{re.escape(series)}\.\d+")
    trees = [tree for tree in cache.directory("src").iterdir() if pattern.fullmatch(tree.name)]
    return max(trees, key=lambda tree: _numbers(tree.name), default=None)


class DroppedError(SetupError):
    def __init__(self, series: str, offered: list[str]) -> None:
        choice = f"--series {offered[-1]} or " if offered else ""
        super().__init__(
            f"Debian has no Linux {series} (it has {', '.join(offered) or 'none'}): "
            f"use {choice}--source with a tree of your own"
        )
        self.substitutes = [it for it in offered[::-1] if _numbers(it) >= _numbers(OLDEST)]


def _suite(series: str) -> str:
    if not apt.can_fetch():
        raise SetupError(
            "Debian's Linux source cannot be downloaded without apt and Debian's keys. "
            "Name a kernel tree with --source"
        )
    offered: set[str] = set()
    for suite in SUITES:
        names = (it.removeprefix("linux-source-") for it in apt.names(suite, "linux-source-"))
        offered.update(it for it in names if re.fullmatch(r"\d+\.\d+", it))
        if series in offered:
            return suite
    raise DroppedError(series, sorted(offered, key=_numbers))


def problem(series: str, exact: bool = True) -> str | None:
    """Returns why `series` cannot be fetched, or None. Unless `exact`, a substitute will do."""
    try:
        _suite(series)
    except SetupError as error:
        if exact or not (isinstance(error, DroppedError) and error.substitutes):
            return str(error)
    return None


def substitute() -> Path | None:
    """Returns the tree that an earlier command chose in place of SERIES, if there is one."""
    series = cache.read_json(cache.directory("src") / SUBSTITUTE, str)
    return cached(series) if series and not cached(SERIES) else None


def _compiler_needed(tree: Path) -> str | None:
    """Returns the compiler version that `tree` needs, if the installed compiler is too old."""
    env = toolchain.environment(kernel_rust=False)
    for tool, name in (("clang", "llvm"), ("rustc", "rustc")):
        least = capture(["sh", tree / "scripts/min-tool-version.sh", name], env).stdout
        if _numbers(toolchain.version(tool, env))[:3] < _numbers(least):
            return f"{tool} {least.strip()}"
    return None


@memoize
def _announce(tree: Path) -> Path:
    say(
        f"Debian no longer has Linux {SERIES}, so using {version(tree)}. "
        "To choose another series, use --series"
    )
    return tree


def debian(series: str, exact: bool = False) -> Path:
    """Returns Debian's source tree for `series`, and fetches it if necessary.

    If Debian has dropped the default series, the newest series that the installed compilers can
    build is used instead, unless `exact` is set.
    """
    if exact or series != SERIES:
        return _fetched(series)
    if (tree := substitute()) and cache.hold(tree) and is_tree(tree):
        return _announce(tree)
    try:
        return _fetched(series)
    except DroppedError as dropped:
        for other in dropped.substitutes:
            if not (needed := _compiler_needed(tree := _fetched(other))):
                (tree.parent / SUBSTITUTE).write_text(json.dumps(other))
                return _announce(tree)
            say(f"skipping Linux {other}, which needs {needed}")
        raise


def _fetched(series: str) -> Path:
    if (tree := cached(series)) and cache.hold(tree) and is_tree(tree):
        return tree
    with cache.lock(f"linux-{series}"):
        while tree := cached(series):
            if is_tree(tree) and cache.hold(tree):
                return tree
            cache.discard(tree)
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
    """Returns the tree that the user's tarball contains, and unpacks it if necessary."""
    tree = cache.directory("src") / f"tarball-{cache.tree_digest(file)}"

    def fill(into: Path) -> None:
        _untar(file, into)
        if not is_tree(into):
            raise UsageError(
                f"'{file}' is not a Linux source tree. A tarball must have the tree in one "
                "top-level directory"
            )

    cache.mended(tree, fill, lambda: is_tree(tree))
    retention.trim("src")
    return tree
