# SPDX-License-Identifier: GPL-2.0
"""Builds folio_storm.ko, outside its source directory."""

import shutil
from pathlib import Path

from .. import cache, retention
from ..paths import SOURCE
from ..sandbox import Box, outputs
from ..setup import toolchain
from ..steps import say
from .kernel import Kernel


def _inputs(source: Path) -> list[Path]:
    return [source / "Kbuild", source / "rust"] if (source / "rust").is_dir() else [source]


def _stage(source: Path, copy: Path) -> Path:
    """Copies sources from a path that Kbuild cannot handle. Timestamps are kept for make."""
    shutil.rmtree(copy, ignore_errors=True)
    for path in _inputs(source):
        to = copy / path.relative_to(source)
        to.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if path.is_dir() else shutil.copy2)(path, to)
    return copy


def _is_intact(home: Path) -> bool:
    """Returns whether the build is undamaged. An unfinished build is, since make resumes it."""
    if not (home / "inputs").exists():
        return True
    # Earlier releases left no checksum.
    if not (home / cache.SEAL).exists():
        return any(it.stat().st_size for it in home.glob("*.ko"))
    return (home / cache.SEAL).read_bytes() == cache.checksum(*home.glob("*.ko")).encode()


def build(kernel: Kernel, source: Path = SOURCE, *make_args: str) -> Path:
    """Builds the module whose Kbuild is in `source`, and returns the path of the .ko file.

    The make output of the last build is in build.log beside it.
    """
    key = cache.digest(str(kernel.dir), str(source), make_args)
    home = cache.directory(f"modules/{kernel.arch}-{key}")
    cache.hold(home)
    stamp, objects = home / "inputs", home / "objects"
    with cache.lock(f"module-{key}"):
        inputs = cache.tree_digest(*_inputs(source), kernel.dir / "Module.symvers")
        if not _is_intact(home):
            say(f"{home} is damaged, so it will be rebuilt")
            shutil.rmtree(objects, ignore_errors=True)
            stamp.unlink(missing_ok=True)
        if not stamp.exists() or stamp.read_bytes() != inputs.encode():
            stamp.unlink(missing_ok=True)
            objects.mkdir(exist_ok=True)
            tree = source if cache.kbuild_takes(source) else _stage(source, home / "source")
            make = ["make", toolchain.jobs(), "-C", str(kernel.dir), f"M={tree}", f"MO={objects}"]
            outputs.sweep(objects)
            Box(writes=[objects], reads=[tree, *kernel.folders]).step(
                f"building the module for Linux {kernel.release} ({kernel.arch})",
                [*make, *toolchain.make_arguments(kernel.environment), *make_args, "modules"],
                env=kernel.environment,
                log=home / "build.log",
            )
            # Replace the file by a rename, because another command's guest may be loading it.
            for built in objects.glob("*.ko"):
                shutil.copyfile(built, home / "new").replace(home / built.name)
            (home / cache.SEAL).write_text(cache.checksum(*home.glob("*.ko")))
            stamp.write_text(inputs)
            retention.trim("modules")
        return next(home.glob("*.ko"))
