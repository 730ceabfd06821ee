# SPDX-License-Identifier: GPL-2.0
"""Builds this project's user-space Rust programs into the cache."""

import os
import shutil
import subprocess
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import cache
from ..steps import step
from . import toolchain


def _package(crate: Path) -> dict[str, Any]:
    return dict(tomllib.loads((crate / "Cargo.toml").read_text())["package"])


def _sources(crate: Path) -> list[Path]:
    """Returns the files that `crate` is built from.

    A crate that includes source from other directories lists them in its Cargo.toml, as `shared`
    under [package.metadata].
    """
    directories = ["src", *_package(crate).get("metadata", {}).get("shared", [])]
    below = [file for it in directories for file in sorted((crate / it).rglob("*.*"))]
    return [*sorted(crate.glob("*.*")), *below]


@contextmanager
def workspace(
    crate: Path, env: Mapping[str, str], *profile: str, version: str = ""
) -> Iterator[dict[str, str]]:
    """Yields `env` with the target directory that all checkouts share, and locks `crate` in it.

    Cargo compares only modification times, so it would take what another checkout built more
    recently to be up to date. The crate is therefore cleaned if its path or `version` has changed.
    """
    objects, name = cache.directory("cargo"), _package(crate)["name"]
    env = {**env, "CARGO_TARGET_DIR": str(objects)}
    stamp, owner = objects / "".join([name, *profile, ".owner"]), cache.digest(str(crate), version)
    with cache.lock(f"cargo-{name}"):
        if not stamp.exists() or stamp.read_bytes() != owner.encode():
            stamp.unlink(missing_ok=True)
            # If this fails, so does the caller's build, which then says why.
            clean = ["cargo", "clean", "--locked", "--package", name, *profile]
            if subprocess.run(clean, env=env, cwd=crate, capture_output=True).returncode == 0:
                stamp.write_text(owner)
        yield env


def program(crate: Path, title: str) -> Path:
    """Returns the path of a crate's program. It is built if its source is not in the cache yet."""
    env = toolchain.environment(kernel_rust=False)

    def build(into: Path) -> None:
        with workspace(crate, env, "--release", version=key) as shared:
            command = ["cargo", "build", "--release", "--locked"]
            step(f"building {title}", command, env=shared, cwd=crate)
            shutil.copy(cache.directory("cargo") / "release" / crate.name, into)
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
