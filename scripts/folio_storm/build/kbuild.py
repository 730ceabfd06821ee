# SPDX-License-Identifier: GPL-2.0
"""Configures and builds a kernel, in a directory that may already hold part of the build."""

import json
from collections.abc import Callable
from pathlib import Path

from .. import cache
from ..errors import SetupError
from ..sandbox import Box
from ..setup import toolchain
from ..steps import capture, say
from . import kconfig
from .recipes import Recipe

IMAGES = {"x86_64": "arch/x86/boot/bzImage", "um": "linux", "arm64": "arch/arm64/boot/Image"}
DONE = ".folio-storm-done"
CONFIGURED = ".folio-storm-configured"
# Roughly how many files the project's configs compile. It is used to show a first build's progress.
USUAL_FILES = {"x86_64": 1200, "um": 620, "arm64": 1000}
# This option only affects speed. It is available only if clang and rustc use the same LLVM.
INLINE_HELPERS = "CONFIG_RUST_INLINE_HELPERS=y"


def _products(arch: str) -> list[str]:
    """Returns the files of a finished kernel that are needed to boot it and build the module."""
    settings = [".config", "include/config/auto.conf", "include/config/kernel.release"]
    return [IMAGES[arch], "Module.symvers", "rust/libkernel.rmeta", *settings]


def damaged(out: Path) -> list[Path]:
    """Returns the products of a finished build that are now missing or have changed in size."""
    sizes = cache.read_json(out / DONE, dict) or {}
    files = {out / it: sizes[it] for arch in IMAGES for it in _products(arch) if it in sizes}
    return [it for it, size in files.items() if not it.is_file() or it.stat().st_size != size]


def _finish(out: Path, arch: str) -> None:
    sizes = {it: (out / it).stat().st_size for it in _products(arch) if (out / it).is_file()}
    (out / DONE).write_text(json.dumps(sizes))


def _configured(tree: Path, out: Path) -> bool:
    """Returns whether .config was made after the last change to any Kconfig file.

    A patch to a Kconfig file may change a default, which an older .config would override.
    """
    names = ["(", "-name", "Kconfig*", "-o", "-name", "tiny*.config", ")"]
    newer = capture(["find", str(tree), *names, "-newer", str(out / CONFIGURED), "-print", "-quit"])
    return not newer.returncode and not newer.stdout


def _configure(recipe: Recipe, box: Box, make: list[str | Path], out: Path) -> None:
    env, config = toolchain.environment(), out / ".config"
    (out / CONFIGURED).unlink(missing_ok=True)
    box.step(f"configuring {recipe.dir.name}", [*make, "tinyconfig"], env=env)
    with config.open("a") as file:
        file.write(kconfig.render(recipe.options))
    box.step("resolving the config", [*make, "olddefconfig"], env=env)
    actual = kconfig.read(config)
    lost = kconfig.dropped(recipe.options, actual)
    if INLINE_HELPERS in lost and "CONFIG_RUSTC_CLANG_LLVM_COMPATIBLE" not in actual:
        lost.remove(INLINE_HELPERS)
        say(
            "clang and rustc use different LLVM versions, so calls from Rust to C will not be "
            "inlined"
        )
    if lost:
        if "CONFIG_RUST=y" in lost:
            box.step("checking the Rust toolchain", [*make, "rustavailable"], env=env)
        raise SetupError(
            f"Kconfig did not accept {', '.join(lost)}. Check that this tree has each option and "
            f"that its dependencies are enabled. The resulting config is {config}"
        )
    (out / CONFIGURED).touch()


def progress(arch: str, out: Path) -> Callable[[str], str]:
    """Returns a function that summarises the log of the build that is about to start in `out`."""
    present, rebuild = len(list(out.rglob("*.o"))), (out / DONE).exists()

    def describe(log: str) -> str:
        compiled = sum(log.count(f"  {tool} ") for tool in ("CC", "AS", "RUSTC", "HOSTCC"))
        if "vmlinux.o\n" in log:
            return "linking"
        if rebuild:
            return f"recompiled {compiled} of at most {max(present, compiled)} files"
        share = min((present + compiled) / USUAL_FILES[arch], 0.99)
        return f"{present + compiled} files compiled, about {share:.0%}"

    return describe


def build(recipe: Recipe, tree: Path, out: Path) -> None:
    env = toolchain.environment()
    make: list[str | Path] = ["make", "-C", tree, f"O={out}", f"ARCH={recipe.arch}", *recipe.flags]
    make += [*toolchain.make_arguments(env), toolchain.jobs()]
    box = Box(writes=[out], reads=[tree])
    if not _configured(tree, out):
        _configure(recipe, box, make, out)
    if (out / DONE).exists():
        how = "only what has changed"
    else:
        how = "up to 40 minutes on 2 cores; an interrupted build resumes"
    box.step(
        f"building Linux in {out} ({how})",
        [*make, Path(IMAGES[recipe.arch]).name, "modules"],
        env=env,
        log=out / "build.log",
        progress=progress(recipe.arch, out),
    )
    _finish(out, recipe.arch)
