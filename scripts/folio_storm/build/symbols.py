# SPDX-License-Identifier: GPL-2.0
"""Finds the file that defines a name, with ctags and without compiling anything."""

import json
import posixpath
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache as memoize
from pathlib import Path

from .. import cache, retention
from ..errors import SetupError
from ..setup import packages
from ..steps import capture, tail
from . import makefiles
from .headers import Headers

# Attributes and annotations that ctags would mistake for the names being defined.
IGNORED = """
__read_mostly __ro_after_init __initdata __meminitdata
__cacheline_aligned __cacheline_aligned_in_smp
____cacheline_aligned ____cacheline_aligned_in_smp ____cacheline_internodealigned_in_smp __refdata
__acquires+ __releases+ __must_hold+ __cond_acquires+ __aligned+ __printf+ __alloc_size+ __section+
EXPORT_SYMBOL+ EXPORT_SYMBOL_GPL+ ALLOW_ERROR_INJECTION+ NOKPROBE_SYMBOL+ __no_context_analysis
""".split()
PER_CPU = ("", "_READ_MOSTLY", "_ALIGNED", "_SHARED_ALIGNED", "_CACHE_HOT")
DEFINERS = "STATIC_KEY_TRUE STATIC_KEY_FALSE STATIC_KEY_FALSE_RO SPINLOCK MUTEX".split()
OPTIONS = (
    *("--options=NONE", "--language-force=C", "-x", "--_xformat=%N %F", "-I", ",".join(IGNORED)),
    *(f"-DDEFINE_PER_CPU{it}(type,name)=int name" for it in PER_CPU),
    *(f"-DDEFINE_{it}(name)=int name" for it in DEFINERS),
    "-DDEFINE_STATIC_KEY_MAYBE(option,name)=int name",
)
# The ctags options that select functions and variables that are not static.
EXTERNAL = ("--kinds-C=fv", "--extras=-F")


def _tags(files: Sequence[Path], kinds: Sequence[str]) -> Iterator[tuple[str, Path]]:
    if not files:
        return
    packages.require("ctags")
    done = capture(["ctags", *OPTIONS, *kinds, *files])
    if done.returncode:
        raise SetupError(
            "ctags failed. Check that the ctags on your PATH is Universal "
            f"Ctags:\n{tail(done.stderr, 4)}"
        )
    for line in done.stdout.splitlines():
        name, _, file = line.partition(" ")
        yield name, Path(file)


@memoize
def _unedited(source: Path, folder: str) -> Mapping[str, list[str]]:
    store = cache.directory(f"units/tags-{cache.digest(str(source), OPTIONS)}")
    cache.hold(store)
    file = store / cache.digest(folder)
    if (saved := cache.fetch(file)) is not None:
        return dict(json.loads(saved))
    found: dict[str, list[str]] = {}
    for name, path in _tags(sorted((source / folder).glob("*.c")), EXTERNAL):
        found.setdefault(name, []).append(str(path.relative_to(source)))
    cache.put(file, json.dumps(found).encode())
    retention.trim("units")
    return found


@memoize
def _edited(tree: Headers) -> Mapping[str, list[str]]:
    files = {tree.path(it): it for it in tree.edits if it.endswith(".c") and tree.has(it)}
    found: dict[str, list[str]] = {}
    for name, path in _tags(list(files), EXTERNAL):
        found.setdefault(name, []).append(files[path])
    return found


def definitions(tree: Headers, name: str, folders: Iterable[str]) -> Iterator[str]:
    """Yields the C files that may define `name`: edited files, then those directly in `folders`."""
    yield from _edited(tree).get(name, ())
    for folder in folders:
        yield from (
            it for it in _unedited(tree.source, folder).get(name, ()) if it not in tree.edits
        )


def definition(tree: Headers, name: str, folders: Iterable[str]) -> str | None:
    """Returns the first file from definitions() that the config builds."""
    return next((it for it in definitions(tree, name, folders) if makefiles.builds(tree, it)), None)


def neighbours(tree: Headers, file: str) -> list[str]:
    """Returns the directories of a file's subsystem.

    These are the file's own directory and, unless that is top-level, its subdirectories and parent.
    """
    folder = posixpath.dirname(file)
    if "/" not in folder:
        return [folder]
    below = sorted(it.name for it in (tree.source / folder).glob("*/") if it.is_dir())
    return [folder, *(f"{folder}/{it}" for it in below), posixpath.dirname(folder)]


def removed(before: Headers, after: Headers, names: Collection[str]) -> set[str]:
    """Returns the functions and macros that the named files have in `before` but not in `after`."""

    def defined(tree: Headers) -> set[str]:
        files = [tree.path(it) for it in names if tree.has(it)]
        return {name for name, _ in _tags(files, ["--kinds-C=fdp"])}

    return defined(before) - defined(after)
