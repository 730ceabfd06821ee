# SPDX-License-Identifier: GPL-2.0
"""Built kernels: the user's, and ours, which are cached."""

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
    """A build directory."""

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
        """What a confined command must see in order to use this kernel."""
        # One of our builds may have pointed its `source` at any folder, such as the user's home.
        if self.dir.is_relative_to(cache.directory("")):
            return [self.dir]
        return [self.dir, self.source]

    @cached_property
    def environment(self) -> Mapping[str, str]:
        """For building modules: our compilers if they built this kernel, else the user's."""
        ours = toolchain.environment(install=False)
        rustc = self.config.get("CONFIG_RUSTC_VERSION_TEXT", "").strip('"')
        env = dict(ours)
        if toolchain.version("rustc", ours) != rustc:
            env = toolchain.user_environment()
        if self.has("CC_IS_CLANG"):
            env.setdefault("LLVM", "1")
        else:
            env.pop("LLVM", None)
        return env | {"ARCH": self.arch}

    def problem(self) -> str | None:
        """Why the module cannot be built for this kernel, and the cure, in a sentence."""
        checked = capture(["sh", SCRIPTS / "kernel/check-kernel.sh", self.dir], self.environment)
        return checked.stderr.strip() if checked.returncode else None


def _lasting_source(plan: Recipe) -> Path:
    """The source of a kernel with only our patches, which its other configs share."""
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
    """With the user's config fragments, and then without those too."""
    configs = dict.fromkeys([target.configs, ()])
    return [recipe(replace(target, patches=(), configs=it, make_variables=())) for it in configs]


@memoize
def _announce(lines: tuple[str, ...]) -> None:
    for line in lines:
        say(line)


def prebuilt(target: Target) -> Kernel | None:
    """The kernel, if it is not ours to build."""
    if target.kdir:
        return Kernel(target.kdir)
    if target.machine == "host":
        return Kernel(Path(f"/lib/modules/{platform.release()}/build").resolve())
    return None


def _mend(plan: Recipe) -> None:
    """Leave a damaged kernel so that it is built again, from as much of it as is sound."""
    with cache.lock(plan.dir.name):
        if not (files := kbuild.damaged(plan.dir)):
            return
        if plan.editable:
            return cache.discard(plan.dir)
        say(f"{files[0]} is damaged, so making it again")
        for file in (*files, plan.dir / kbuild.CONFIGURED, plan.dir / DONE):
            file.unlink(missing_ok=True)


def get(target: Target) -> Kernel:
    """The kernel for `target`, after setting up and building whatever is missing."""
    if kernel := prebuilt(target):
        if problem := kernel.problem():
            raise SetupError(problem)
        if kernel.dir.is_relative_to(cache.directory("")):
            cache.hold(kernel.dir)
        if target.machine != "host" and (kernel.arch == "um") != (target.machine == "uml"):
            machine = "uml" if kernel.arch == "um" else "vng"
            raise UsageError(f"the kernel in {kernel.dir} needs --machine {machine}")
        return kernel
    plan = recipe(target)
    if plan.editable or plan.change.description[1:]:
        _announce(plan.change.description)
    if cache.hold(plan.dir) and kbuild.damaged(plan.dir):
        _mend(plan)
    if plan.editable:
        while not cache.hold(plan.dir):
            preflight.run(plan)
            fixed = isinstance(plan.change.tree, trees.Unpacked)
            incremental.build(plan, _without_patches(target) if fixed else [])
            retention.trim("edited")
        return Kernel(plan.dir)
    tree = _lasting_source(plan)
    if not cache.hold(plan.dir):
        incremental.begin(plan, tree, _without_patches(target)[-1])
    if not (plan.dir / DONE).exists():
        with cache.lock(plan.dir.name):
            if not (plan.dir / DONE).exists():
                kbuild.build(plan, tree, plan.dir)
        retention.trim("kernels")
        retention.trim("src")
    return Kernel(plan.dir.resolve())
