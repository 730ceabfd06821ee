# SPDX-License-Identifier: GPL-2.0
"""The inputs of a kernel build: the tree, its patches, the config and the compilers."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .. import cache
from ..patches import change, patching
from ..patches.change import Change
from ..patches.patching import Patch
from ..patches.trees import Unpacked
from ..paths import CONFIGS, PATCHES
from ..setup import source, toolchain
from ..target import PATCHED, Target
from . import kconfig

WATCH = "CONFIG_ATOMIC_WATCH"
TRACEPOINTS = "CONFIG_DEBUG_PAGE_REF"
READS = "CONFIG_ATOMIC_WATCH_PAGE_REF"
MARKS = "CONFIG_DEBUG_CODE_MARKS"
# The tracker's reports need only files and lines, which cost far less than CONFIG_DEBUG_INFO.
LINE_TABLES = "-gline-tables-only -fdebug-prefix-map=$(srctree)/="


@dataclass(frozen=True)
class Recipe:
    # The patched tree. It includes the project's own fixes and instrumentation patches.
    change: Change
    arch: str
    options: dict[str, str]
    # Whether the user may edit the source and build again. Such a kernel is built in a checkout.
    editable: bool
    # Extra variables for make. Kernels that differ only in these share a checkout.
    variables: tuple[str, ...] = ()

    @property
    def patches(self) -> tuple[Patch, ...]:
        return self.change.patches

    @property
    def flags(self) -> list[str]:
        return [*self._compiler_flags, *self.variables]

    @property
    def _compiler_flags(self) -> list[str]:
        compiler, others = [], []
        if self.options.get(TRACEPOINTS) == "y":
            compiler.append(LINE_TABLES)
        # For UML's large code model clang uses .ldata, where lockdep and kmemleak do not look.
        # The vDSO has the small model, with which clang refuses the flag.
        if self.arch == "um" and self.options.get("CONFIG_PROVE_LOCKING") == "y":
            flag = "-mlarge-data-threshold=2147483647"
            compiler.append(flag)
            others.append(f"CFLAGS_REMOVE_um_vdso.o={flag}")
        # UML's signal restorer must push nothing, or no process can run. With clang it would push
        # the frame pointer.
        if self.arch == "um" and self.options.get("CONFIG_FRAME_POINTER") == "y":
            others.append("CFLAGS_stub.o=$(CFLAGS_NO_HARDENING) -fomit-frame-pointer")
        return [f"KCFLAGS={' '.join(compiler)}", *others] if compiler else others

    def key(self, identity: str, diffs: list[bytes]) -> str:
        options = sorted(self.options.items())
        return cache.digest(identity, options, diffs, toolchain.versions(), *self._compiler_flags)

    @cached_property
    def dir(self) -> Path:
        tree = self.change.tree
        if self.editable:
            kind, key = (
                "edited",
                self.key(self.change.identity, list(map(str.encode, self.variables))),
            )
        else:
            kind, key = "kernels", self.key(tree.identity, [it.diff for it in self.patches])
        return cache.directory(kind) / f"{source.version(tree.path)}-{self.arch}-{key}"


def options(target: Target) -> dict[str, str]:
    machine = kconfig.read(CONFIGS / "common.config", CONFIGS / f"{target.kbuild_arch}.config")
    if not target.debug_vm:
        machine.pop("CONFIG_DEBUG_VM", None)
    names = ["frozen_refs" if target.kernel in PATCHED else target.kernel]
    if target.tracked:
        names += ["tracked"] if target.kernel == "minimal" else ["tracked", "loads"]
    # A fragment may have a companion for one architecture, such as debug-x86_64.config.
    ends = (".config", f"-{target.kbuild_arch}.config")
    files = [CONFIGS / f"{name}{end}" for name in names for end in ends]
    return machine | kconfig.read(*filter(Path.exists, files), *target.configs)


def recipe(target: Target) -> Recipe:
    patched, arch, wanted = change.resolve(target), target.kbuild_arch, options(target)
    # These patches fix kernel warnings that are unrelated to the module. One that does not apply is
    # taken to be unnecessary.
    if arch == "um" and wanted.get("CONFIG_DEBUG_KMEMLEAK") == "y":
        for fix in patching.shipped(PATCHES / "um"):
            patched = patched.plus(fix) or patched
    # The watch patch adds pause points to the kernel's atomic operations, if it applies.
    if target.pause_points and target.arch == "x86_64" and target.kernel != "minimal":
        if watched := patched.plus(*patching.shipped(PATCHES / "watch")):
            patched, wanted[WATCH] = watched, "y"
        else:
            patched = patched.with_note(
                "without pause points, because the patch that adds them does not apply to this tree"
            )
    if target.tracked and wanted.get(TRACEPOINTS) == "y":
        for option, folder in ((READS, "reads"), (MARKS, "marks")):
            if extended := patched.plus(*patching.shipped(PATCHES / folder)):
                patched, wanted[option] = extended, "y"
    edited = bool(target.patches or target.make_variables)
    editable = edited or not isinstance(patched.tree, Unpacked)
    return Recipe(patched, arch, wanted, editable, target.make_variables)
