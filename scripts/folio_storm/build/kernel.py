# SPDX-License-Identifier: GPL-2.0
"""Provides a built kernel: either the user's own, or one that is built into the cache."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache as memoize
from functools import cached_property
from pathlib import Path

from .. import cache, retention
from ..errors import SetupError, UsageError
from ..patches import trees
from ..paths import SCRIPTS
from ..setup import source, toolchain
from ..steps import capture, say
from ..target import Target
from . import checkout, incremental, kbuild, kconfig, preflight
from .kbuild import DONE, IMAGES
from .recipes import Recipe, options, recipe

__all__ = ["DONE", "Kernel", "get", "options", "prebuilt", "recipe"]


@dataclass(frozen=True)
class Kernel:
    """A kernel's build directory."""

    dir: Path

    @cached_property
    def config(self) -> dict[str, str]:
        # Packaged headers may lack .config.
        files = (self.dir / "include/config/auto.conf", self.dir / ".config")
        return kconfig.read(*filter(Path.exists, files))

    def has(self, option: str) -> bool:
        return self.config.get(f"CONFIG_{option}") == "y"

    @property
    def arch(self) -> str:
        return "um" if self.has("UML") else "arm64" if self.has("ARM64") else "x86_64"

    @property
    def image(self) -> Path:
        return self.dir / IMAGES[self.arch]

    @property
    def release(self) -> str:
        return (self.dir / "include/config/kernel.release").read_text().strip()

    @property
    def source(self) -> Path:
        link = self.dir / "source"
        return link.resolve() if link.exists() else self.dir

    @property
    def folders(self) -> list[Path]:
        """The directories that a confined command must see in order to use this kernel."""
        # A patch may have pointed a cached build's `source` link anywhere, even at the user's home.
        if self.dir.is_relative_to(cache.directory("")):
            return [self.dir]
        return [self.dir, self.source]

    @cached_property
    def environment(self) -> Mapping[str, str]:
        """The environment for building modules.

        It has the compilers that toolchain.py chooses if they built this kernel, and otherwise the
        user's.
        """
        chosen = toolchain.environment(install=False)
        rustc = self.config.get("CONFIG_RUSTC_VERSION_TEXT", "").strip('"')
        env = dict(chosen)
        if toolchain.version("rustc", chosen) != rustc:
            env = toolchain.user_environment()
        if self.has("CC_IS_CLANG"):
            env.setdefault("LLVM", "1")
        else:
            env.pop("LLVM", None)
        return env | {"ARCH": self.arch}

    def problem(self) -> str | None:
        """Returns a sentence on why the module cannot be built and what to do, or None."""
        checked = capture(["sh", SCRIPTS / "kernel/check-kernel.sh", self.dir], self.environment)
        return checked.stderr.strip() if checked.returncode else None


def _shared_source(plan: Recipe) -> Path:
    """Returns the source for a kernel with only the project's patches. All configs share it."""
    tree = plan.change.tree
    if not plan.patches:
        return tree.path

    def fill(copy: Path) -> None:
        checkout.link(tree.path, copy)
        trees.store(copy, trees.edited(tree, plan.change.edits, plan.change.edits))

    key = cache.digest(tree.identity, [patch.diff for patch in plan.patches])
    copy = cache.directory("src") / f"patched-{key}"
    return cache.mended(copy, fill, lambda: source.is_tree(copy))


def _without_patches(target: Target) -> list[Recipe]:
    """Returns recipes without the user's patches: with their config fragments, then without."""
    configs = dict.fromkeys([target.configs, ()])
    return [recipe(replace(target, patches=(), configs=it, make_variables=())) for it in configs]


@memoize
def _announce(lines: tuple[str, ...]) -> None:
    for line in lines:
        say(line)


def prebuilt(target: Target) -> Kernel | None:
    """Returns the kernel that --kdir or --machine host names, or None if one must be built."""
    if target.kdir:
        return Kernel(target.kdir)
    if target.machine == "host":
        return Kernel(Path(f"/lib/modules/{platform.release()}/build").resolve())
    return None


def _mark_for_rebuild(plan: Recipe) -> None:
    """Removes the damaged parts of a cached kernel, so that get() builds them again."""
    with cache.lock(plan.dir.name):
        if not (files := kbuild.damaged(plan.dir)):
            return
        if plan.editable:
            return cache.discard(plan.dir)
        say(f"{files[0]} is damaged, so it will be rebuilt")
        for file in (*files, plan.dir / kbuild.CONFIGURED, plan.dir / DONE):
            file.unlink(missing_ok=True)


def get(target: Target) -> Kernel:
    """Returns the kernel for `target`, after setting up and building whatever is missing."""
    if kernel := prebuilt(target):
        if problem := kernel.problem():
            raise SetupError(problem)
        if kernel.dir.is_relative_to(cache.directory("")):
            cache.hold(kernel.dir)
        if target.machine != "host" and (kernel.arch == "um") != (target.machine == "uml"):
            machine = "uml" if kernel.arch == "um" else "vng"
            raise UsageError(
                f"the kernel in {kernel.dir} was built for ARCH={kernel.arch}, so it needs "
                f"--machine {machine}"
            )
        return kernel
    plan = recipe(target)
    if plan.editable or plan.change.description[1:]:
        _announce(plan.change.description)
    if cache.hold(plan.dir) and kbuild.damaged(plan.dir):
        _mark_for_rebuild(plan)
    if plan.editable:
        while not cache.hold(plan.dir):
            preflight.run(plan)
            fixed = isinstance(plan.change.tree, trees.Unpacked)
            incremental.build(plan, _without_patches(target) if fixed else [])
            retention.trim("edited")
        return Kernel(plan.dir)
    tree = _shared_source(plan)
    if not cache.hold(plan.dir):
        incremental.begin(plan, tree, _without_patches(target)[-1])
    if not (plan.dir / DONE).exists():
        with cache.lock(plan.dir.name):
            if not (plan.dir / DONE).exists():
                kbuild.build(plan, tree, plan.dir)
        retention.trim("kernels")
        retention.trim("src")
    return Kernel(plan.dir.resolve())
