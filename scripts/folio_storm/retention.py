# SPDX-License-Identifier: GPL-2.0
"""Lists the cache's entries, and removes entries that no command is using."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from . import cache
from .steps import say

# The cache's directories, and how many entries each keeps. None means that there is no limit.
KINDS: dict[str, int | None] = {
    "edited": 6,
    "checkouts": 6,
    "kernels": 16,
    "modules": 48,
    "objects": 2000,
    "headers": 64,
    "units": 24,
    "snapshots": 4,
    "src": 12,
    "tools": None,
    "cargo": None,
    "apt": None,
    "results": None,
}
TRASH = "trash"


@dataclass(frozen=True)
class Entry:
    kind: str
    path: Path
    # The time of the last use, which cache.hold() updates.
    used: float

    @property
    def name(self) -> str:
        return f"{self.kind}/{self.path.name}"


def entries(kind: str) -> list[Entry]:
    """Returns the entries, most recently used first. Half-made entries are included."""
    found = []
    for it in os.scandir(cache.directory(kind)):
        with suppress(FileNotFoundError):
            if it.is_dir(follow_symlinks=False):
                found.append(Entry(kind, Path(it.path), it.stat().st_mtime))
    return sorted(found, key=lambda entry: -entry.used)


def sizes(found: Sequence[Entry]) -> dict[Entry, int]:
    """Returns each entry's bytes on disk. A hard-linked file counts for its source tree only."""
    order = sorted(found, key=lambda it: (it.kind != "src", it.path.name.startswith("patched")))
    du = ["du", "--summarize", "--block-size=1", "--null", "--files0-from=-"]
    paths = b"\0".join(bytes(entry.path) for entry in order)
    lines = subprocess.run(du, input=paths, capture_output=True).stdout.split(b"\0")[:-1]
    used = {path: int(size) for size, path in (line.split(b"\t", 1) for line in lines)}
    return {entry: used.get(bytes(entry.path), 0) for entry in found}


def remove(entry: Entry) -> bool:
    """Removes an entry atomically. Returns False, and leaves it, if a command holds it."""
    trash = cache.directory(TRASH)
    try:
        fd = os.open(entry.path, os.O_RDONLY)
    except FileNotFoundError:
        return True
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with cache.lock(TRASH):
            shutil.move(entry.path, tempfile.mkdtemp(dir=trash))
            # Empty the whole trash, because an earlier removal may have been interrupted.
            for path in trash.iterdir():
                shutil.rmtree(path, ignore_errors=True)
    except BlockingIOError:
        return False
    except FileNotFoundError:
        pass
    finally:
        os.close(fd)
    return True


def trim(kind: str, prefix: str = "") -> None:
    """Removes the least recently used entries over the limit. Only names with `prefix` count."""
    if limit := KINDS[kind]:
        for entry in [it for it in entries(kind) if it.path.name.startswith(prefix)][limit:]:
            if remove(entry):
                say(f"removed the least recently used cache entry, {entry.path}")
