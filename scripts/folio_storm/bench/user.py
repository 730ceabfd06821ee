# SPDX-License-Identifier: GPL-2.0
"""Builds the user-space benchmark program, and runs it in a guest."""

import json
import shlex
from collections.abc import Sequence
from functools import cache as memoize
from pathlib import Path

from .. import results
from ..errors import RefusedError
from ..guest import DEBUGFS, TIMEOUT, Guest, agent
from ..paths import SCRIPTS
from ..schema import Measurement, RunResult
from ..setup import cargo, packages

CRATE = SCRIPTS / "userbench"
# These are safe only in a guest, which has its own /tmp and RAM disk. ext2 is here because reading
# a hole in one of its files fills the page cache.
MOUNTS = {
    "tmpfs": "mount -t tmpfs none {0}",
    "ramfs": "mount -t ramfs none {0}",
    "ext2": "mke2fs -qF -t ext2 -b 4096 -O large_file /dev/ram0 && mount -t ext2 /dev/ram0 {0}",
}


@memoize
def program() -> Path:
    return cargo.program(CRATE, "the user-space benchmarks")


def prepare(words: Sequence[str]) -> None:
    """Builds and installs what these cases need, so that no build disturbs a measurement."""
    program()
    if any(case.endswith("ext2") for case in words):
        packages.require("mke2fs")


def _run(guest: Guest, arguments: Sequence[object], timeout: float, first: str = ":") -> str:
    root = "" if guest.target.machine == "host" else agent.HOST_ROOT
    command = shlex.join([f"{root}{program()}", *map(str, arguments)])
    done = guest.sh(f"{first} && exec {command}", TIMEOUT + timeout)
    if done.status:
        raise RefusedError(0, " ".join(done.stderr.split()) or f"exit status {done.status}")
    return done.stdout


def run(
    guest: Guest, words: str, cpus: Sequence[int], warmup_ms: int, duration_ms: int
) -> Measurement:
    """Runs one case. `words` holds a benchmark, "threads" or "processes", and a file system."""
    name, mode, fs = words.split()
    where = f"/tmp/.userbench-{fs}"
    mount = f"{{ [ -d {where} ] || {{ mkdir {where} && {MOUNTS[fs].format(where)}; }}; }}"
    arguments = [name, mode, where, ",".join(map(str, cpus)), warmup_ms, duration_ms]
    # On UML a program's host process stays on the host CPU on which it was started.
    first = f"{mount} && taskset -pc {cpus[0]} $$ >/dev/null"
    result: Measurement = json.loads(
        _run(guest, arguments, (warmup_ms + duration_ms) / 1000, first)
    )
    return result


def watched_storm(guest: Guest, line: str, seconds: float) -> RunResult:
    """Runs a storm, and returns the module's result with `wall_ns` and `peak_bytes` added."""
    watched = _run(guest, ["footprint", f"{DEBUGFS}/run", f"{line}\n"], seconds)
    result: RunResult = guest.result() | json.loads(watched)
    results.record(guest.folder, result)
    return result
