# SPDX-License-Identifier: GPL-2.0
"""herd7, run with a kernel tree's own memory model."""

import os
import re
import shutil
import subprocess
import time
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path

from .. import cache
from ..errors import SetupError, UsageError
from ..setup import apt, source
from ..steps import capture
from ..target import Target

# Linux 7.3's model needs 7.58, which no stable Debian has.
MINIMUM = (7, 58)
SUITE = "forky"
PACKAGES = ("herdtools7", "libc6", "libgmp10")
MODEL = "tools/memory-model"
CONFIG = "linux-kernel.cfg"


@dataclass(frozen=True)
class Observation:
    """How many of the executions that the model allows meet a test's condition."""

    result: str
    positive: int
    negative: int
    flags: tuple[str, ...]
    elapsed_ns: int
    output: str


def _recent(command: tuple[str, ...]) -> bool:
    found = re.match(r"(\d+)\.(\d+)", capture([*command, "-version"]).stdout)
    return found is not None and (int(found[1]), int(found[2])) >= MINIMUM


@memoize
def command() -> tuple[str, ...]:
    """Returns the command for herd7: the user's if it is new enough, or else Debian's."""
    if (own := shutil.which("herd7")) and _recent((own,)):
        return (own,)
    root = cache.once(
        cache.directory("tools") / "herd7", lambda into: apt.unpack(SUITE, PACKAGES, into)
    )
    # Debian's herd7 may need a newer C library than the system has, so it runs on its own copy.
    loader = next(root.glob("usr/lib/*/ld-linux*.so.*"), None)
    library = next(root.glob("usr/share/**/stdlib.cat"), None)
    if loader and library:
        herd = (str(loader), "--library-path", str(loader.parent), str(root / "usr/bin/herd7"))
        if _recent(herd):
            return (*herd, "-set-libdir", str(library.parent))
    raise SetupError(f"the herd7 in {root} does not run: remove it, or put your own on PATH")


def model(target: Target) -> Path:
    """Returns the memory model in `target`'s kernel source, or Debian's if `target` has none."""
    if target.source:
        tree = target.source if target.source.is_dir() else source.tarball(target.source)
        if not (tree / MODEL / CONFIG).exists():
            raise UsageError(f"'{target.source}' has no {MODEL}")
        return tree / MODEL
    if target.kdir:
        for tree in (target.kdir, target.kdir / "source"):
            if (tree / MODEL / CONFIG).exists():
                return tree / MODEL
    return source.debian(target.series) / MODEL


def run(test: Path, model: Path, timeout: float) -> Observation:
    # -optace drops incoherent candidates early. The model forbids them anyway.
    argv = [*command(), "-conf", CONFIG, "-optace", "true", os.path.abspath(test)]
    start = time.monotonic_ns()
    try:
        done = subprocess.run(
            argv, cwd=model, capture_output=True, errors="replace", timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise SetupError(f"herd7 did not finish {test} within {timeout:g} seconds") from None
    elapsed = time.monotonic_ns() - start
    # herd7's exit status is 0 even for a test that it cannot parse.
    found = re.search(r"^Observation \S+ (\w+) (\d+) (\d+)$", done.stdout, re.MULTILINE)
    if not found:
        raise UsageError(f"herd7 cannot run {test}: {(done.stderr + done.stdout).strip()}")
    flags = tuple(re.findall(r"^Flag (\S+)", done.stdout, re.MULTILINE))
    return Observation(found[1], int(found[2]), int(found[3]), flags, elapsed, done.stdout)
