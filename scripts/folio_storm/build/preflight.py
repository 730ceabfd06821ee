# SPDX-License-Identifier: GPL-2.0
"""Finds compile errors in the user's patch or in the module before a long build starts."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..errors import CompileError
from ..patches.change import Change
from ..steps import in_parallel, say
from . import headers, makefiles, snapshots, symbols
from .headers import HELPERS, Headers, Settings
from .recipes import Recipe

SEARCHED = ("mm", "fs", "kernel", "lib")
# The most users of a removed function or macro to compile. Each takes a second or two.
MOST_USERS = 12


def _error(tree: Headers, name: str) -> CompileError | None:
    try:
        tree.compile(tree.source / name, "-fsyntax-only", *makefiles.flags(tree, name) or ())
    except CompileError as error:
        return error
    return None


def _parse(tree: Headers, before: Headers, names: list[str]) -> None:
    for name, error in zip(names, in_parallel(partial(_error, tree), names), strict=True):
        # A file may need a header that only a full build generates. If so, the baseline fails too.
        if error and not (before.has(name) and _error(before, name)):
            raise error


def _baseline(tree: Headers, change: Change) -> Headers:
    return replace(tree, edits=snapshots.edits(tree.source, change.baseline, change.under))


def left_behind(tree: Headers, change: Change) -> None:
    """Raises CompileError if a file that the change does not touch still uses what it removes."""
    before = _baseline(tree, change)
    if gone := symbols.removed(before, tree, [it for it in change.files if it.endswith(".h")]):
        users = (it for it in tree.mentioning(gone, SEARCHED) if it not in change.files)
        _parse(tree, before, [it for it in users if makefiles.builds(tree, it)][:MOST_USERS])


def _module(tree: Headers, work: Path) -> None:
    tree.probe(work, "-DMODULE", '-DKBUILD_MODNAME="folio_storm"')
    flags: list[str | Path] = ["-fsyntax-only", "-DMODULE", "-I", work, "-Wno-missing-prototypes"]
    try:
        tree.compile(HELPERS / "helpers.c", *flags)
    except CompileError as error:
        lines = str(error).partition("\n")[2].replace(f"{HELPERS}/", "rust/helpers/")
        raise CompileError(
            f"folio_storm's module does not compile against the patched tree:\n{lines}"
        ) from None


def run(recipe: Recipe) -> None:
    """Raises CompileError if the patched files or the module's C do not compile.

    Rust is turned off, because it adds minutes to `make prepare`.
    """
    change = recipe.change
    options = {name: it for name, it in recipe.options.items() if "RUST" not in name}
    tree = headers.prepared(change, Settings(recipe.arch, options, "allnoconfig"))
    say("checking that the patched files and the module's C compile, before building a kernel")
    portable = (it for it in change.files if not it.startswith("arch/"))
    _parse(tree, _baseline(tree, change), [it for it in portable if makefiles.builds(tree, it)])
    left_behind(tree, change)
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as work:
        _module(tree, Path(work))
