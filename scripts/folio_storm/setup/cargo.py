# SPDX-License-Identifier: GPL-2.0
"""Builds this project's user-space Rust programs into the cache."""

import os
import shutil
import subprocess
import tomllib
from pathlib import Path

from .. import cache
from ..steps import step
from . import toolchain


def _sources(crate: Path) -> list[Path]:
    """Returns the files that `crate` is built from.

    A crate that includes source from other directories lists them in its Cargo.toml, as `shared`
    under [package.metadata].
    """
    package = tomllib.loads((crate / "Cargo.toml").read_text())["package"]
    directories = ["src", *package.get("metadata", {}).get("shared", [])]
    below = [file for it in directories for file in sorted((crate / it).rglob("*.*"))]
    return [*sorted(crate.glob("*.*")), *below]


def program(crate: Path, title: str) -> Path:
    """Returns the path of the crate's program, and builds it first if it is not in the cache."""
    env = toolchain.environment(kernel_rust=False)

    def build(into: Path) -> None:
        objects = cache.directory("cargo")
        options = ["--release", "--locked", "--target-dir", str(objects)]
        # All checkouts share the target directory, so the program is copied under the lock.
        with cache.lock(f"cargo-{crate.name}"):
            # Cargo compares modification times, so it would take the program that another checkout
            # built more recently to be up to date. If this fails, the build below says why.
            clean = ["cargo", "clean", "--package", crate.name, *options]
            subprocess.run(clean, env=env, cwd=crate, capture_output=True, check=False)
            step(f"building {title}", ["cargo", "build", *options], env=env, cwd=crate)
            shutil.copy(objects / "release" / crate.name, into)
        (into / cache.SEAL).write_text(cache.checksum(into / crate.name))

    def is_whole() -> bool:
        # A program that an earlier release cached has no checksum.
        if not (home / cache.SEAL).exists():
            return os.access(home / crate.name, os.X_OK) and (home / crate.name).stat().st_size > 0
        return (home / cache.SEAL).read_bytes() == cache.checksum(home / crate.name).encode() != b""

    contents = [(str(it.relative_to(crate)), it.read_bytes()) for it in _sources(crate)]
    key = cache.digest(contents, toolchain.version("rustc", env), toolchain.clang())
    home = cache.directory("tools") / f"{crate.name}-{key}"
    return cache.mended(home, build, is_whole) / crate.name
