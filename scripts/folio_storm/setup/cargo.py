# SPDX-License-Identifier: GPL-2.0
"""Our Rust programs for user space, built into the cache."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from .. import cache
from ..steps import step
from . import toolchain


def program(crate: Path, title: str, shared: Iterable[Path] = ()) -> Path:
    """The program of `crate`, whose sources also include the folders that it `shared`."""
    env = toolchain.environment(kernel_rust=False)

    def build(into: Path) -> None:
        objects = cache.directory("cargo")
        cargo = ["cargo", "build", "--release", "--locked", "--target-dir", str(objects)]
        # Another checkout's build would replace the program before it is copied.
        with cache.lock(f"cargo-{crate.name}"):
            step(f"building {title}", cargo, env=env, cwd=crate)
            shutil.copy(objects / "release" / crate.name, into)
        (into / cache.SEAL).write_text(cache.checksum(into / crate.name))

    def is_whole() -> bool:
        # Earlier releases left no checksum.
        if not (home / cache.SEAL).exists():
            return os.access(home / crate.name, os.X_OK) and (home / crate.name).stat().st_size > 0
        return (home / cache.SEAL).read_bytes() == cache.checksum(home / crate.name).encode() != b""

    sources = [file for folder in [crate / "src", *shared] for file in sorted(folder.rglob("*.*"))]
    contents = [file.read_bytes() for file in [*sorted(crate.glob("*.*")), *sources]]
    key = cache.digest(contents, toolchain.version("rustc", env), toolchain.clang())
    home = cache.directory("tools") / f"{crate.name}-{key}"
    return cache.mended(home, build, is_whole) / crate.name
