# SPDX-License-Identifier: GPL-2.0
"""Builds kernels from an earlier build, so that make compiles only what differs.

A kernel with the user's patches or tree is built in a checkout, which the next edit reuses. The
kernel is then copied out without its object files. The copy does not change while a guest runs it,
and can be compared with the next kernel.
"""

import os
import shutil
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from .. import cache
from ..steps import step
from . import kbuild
from .checkout import Checkout, checkout, link
from .recipes import Recipe

INTERMEDIATE = ("*.o", "*.a", ".*.cmd", ".*.d", ".tmp_*", "vmlinux.unstripped")


def _relocate(objects: Path, files: Iterable[Path], old: Checkout, new: Checkout) -> None:
    """Rewrites the absolute paths that Kbuild keeps in its Makefile and its .cmd files."""
    for file in filter(Path.exists, files):
        before, text = file.stat(), file.read_bytes()
        for was, now in zip(old, new, strict=True):
            text = text.replace(bytes(was), bytes(now))
        file.write_bytes(text)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    if (objects / "source").is_symlink() or (objects / "source").is_file():
        (objects / "source").unlink()
    shutil.rmtree(objects / "source", ignore_errors=True)


def _is_built(recipe: Recipe) -> bool:
    needed = (recipe.dir / kbuild.DONE, recipe.dir / "source/Makefile")
    return (
        cache.hold(recipe.dir) and all(map(Path.exists, needed)) and not kbuild.damaged(recipe.dir)
    )


def _copy(start: Recipe, recipe: Recipe, final: Checkout, into: Path) -> None:
    built = Checkout((start.dir / "source").resolve(), start.dir)
    copy = ["cp", "--archive", "--reflink=auto", f"{built.objects}/.", str(into)]
    step(f"starting from the build in {built.objects}", copy)
    _relocate(into, [*into.rglob("*.cmd"), *into.rglob(".*.d"), into / "Makefile"], built, final)
    if start.options != recipe.options:
        (into / kbuild.CONFIGURED).unlink(missing_ok=True)
        (into / kbuild.DONE).unlink()


def _seed(start: Recipe, recipe: Recipe, into: Checkout, final: Checkout) -> Iterable[str]:
    link((start.dir / "source").resolve(), into.source)
    _copy(start, recipe, final, into.objects)
    return start.change.edits


def _publish(built: Checkout, final: Path, into: Path) -> None:
    ignore = shutil.ignore_patterns(*INTERMEDIATE)
    shutil.copytree(built.objects, into, symlinks=True, ignore=ignore, dirs_exist_ok=True)
    _relocate(into, [into / "Makefile"], built, Checkout(final / "source", final))
    link(built.source, into / "source")


def begin(recipe: Recipe, source: Path, plain: Recipe) -> None:
    """Creates the build directory, as a copy of `plain` if that was built from `source`."""

    def fill(into: Path) -> None:
        if _is_built(plain) and (plain.dir / "source").samefile(source):
            _copy(plain, recipe, Checkout(source, recipe.dir), into)

    cache.once(recipe.dir, fill)


def _edits_more_than_c_files(recipe: Recipe, plain: Recipe) -> bool:
    new, old = recipe.change.edits, plain.change.edits
    return any(new.get(it) != old.get(it) and not it.endswith(".c") for it in {*new, *old})


def build(recipe: Recipe, plain: Sequence[Recipe]) -> None:
    """Builds `recipe` in a checkout.

    `plain` are recipes without the user's patches. A new checkout starts from the first of them
    that has been built.
    """
    seed = next((partial(_seed, it, recipe) for it in plain if _is_built(it)), None)
    purpose = f"kernel-{recipe.arch}-{recipe.key('', [])}"
    # Reverting a header patch recompiles most files. Such patches get a separate checkout, so that
    # the next patch to a .c file still builds quickly.
    if plain and _edits_more_than_c_files(recipe, plain[0]):
        purpose += "-headers"
    with checkout(recipe.change, purpose, seed) as paths:
        if not recipe.dir.exists():
            kbuild.build(recipe, *paths)
            cache.once(recipe.dir, partial(_publish, paths, recipe.dir))
