# SPDX-License-Identifier: GPL-2.0
"""Finds the processes of a confined command, which has a PID namespace of its own."""

import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path


def _children_by_parent() -> dict[int, list[int]]:
    found = defaultdict(list)
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            parent = Path(f"/proc/{name}/stat").read_bytes().rpartition(b")")[2].split()[1]
            found[int(parent)].append(int(name))
    return found


def children(pid: int) -> list[int]:
    return _children_by_parent()[pid]


def descendants(pid: int) -> list[int]:
    """Returns `pid` and all its descendants, with each process before its children."""
    children_of, found = _children_by_parent(), [pid]
    for parent in found:
        found += children_of[parent]
    return found


def threads(pid: int) -> dict[int, int]:
    """Maps the ID of each thread under `pid`, as its own namespace sees it, to its host ID."""
    found = {}
    for process in descendants(pid):
        for status in Path(f"/proc/{process}/task").glob("*/status"):
            with suppress(OSError):
                # A host without PID namespaces has no NSpid line.
                lines = status.read_bytes().splitlines()
                numbers = [it for it in lines if it.startswith((b"Pid:", b"NSpid:"))]
                found[int(numbers[-1].split()[-1])] = int(status.parent.name)
    return found
