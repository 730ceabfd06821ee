# SPDX-License-Identifier: GPL-2.0
"""Finding a confined command's processes, which know each other by numbers of their own."""

import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path


def _families() -> dict[int, list[int]]:
    found = defaultdict(list)
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            parent = Path(f"/proc/{name}/stat").read_bytes().rpartition(b")")[2].split()[1]
            found[int(parent)].append(int(name))
    return found


def children(pid: int) -> list[int]:
    return _families()[pid]


def descendants(pid: int) -> list[int]:
    """`pid` itself comes first, and each process comes before its children."""
    families, found = _families(), [pid]
    for parent in found:
        found += families[parent]
    return found


def threads(pid: int) -> dict[int, int]:
    """Our number for each thread that descends from `pid`, by its own number for itself."""
    found = {}
    for process in descendants(pid):
        for status in Path(f"/proc/{process}/task").glob("*/status"):
            with suppress(OSError):
                # A host without PID namespaces has only the first of these lines.
                lines = status.read_bytes().splitlines()
                numbers = [it for it in lines if it.startswith((b"Pid:", b"NSpid:"))]
                found[int(numbers[-1].split()[-1])] = int(status.parent.name)
    return found
