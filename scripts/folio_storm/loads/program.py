# SPDX-License-Identifier: GPL-2.0
"""Runs one load of the program in scripts/loads in a guest, and reads what the kernel did."""

import shlex
from dataclasses import dataclass, field, replace
from functools import cache as memoize
from pathlib import Path
from typing import NamedTuple

from ..guest import Guest, agent
from ..paths import SCRIPTS
from ..setup import cargo, packages
from ..steps import tail
from ..target import Target
from .comparison import Run

# A program in the guest's own memory starts much faster than one on the host's file system.
COPY = "/run/loads-program"
# Makes the kernel fail 2% of the allocations of each process that sets /proc/self/make-it-fail.
# Such a process must not evict the host's files. If 9p cannot allocate the request that closes a
# file, it reuses the file's ID while the host still has it open, and later lookups fail.
FAULTS = """
echo 0 >/proc/sys/vm/vfs_cache_pressure
for kind in failslab fail_page_alloc; do (
cd /sys/kernel/debug/$kind
echo 0 >verbose; echo Y >task-filter; echo N >ignore-gfp-wait; echo -1 >times; echo 2 >probability
if test -e min-order; then echo 0 >min-order; echo N >ignore-gfp-highmem; fi
) done
"""


class Work(NamedTuple):
    """An operation that a load asks of the kernel, and the kind of folio that it is for."""

    what: str
    kind: str


@dataclass
class Tally:
    """What came of one load."""

    # Each operation that was tried, with its last error, or with None if it ever succeeded.
    tried: dict[Work, str | None] = field(default_factory=dict)
    wrong_data: dict[Work, str] = field(default_factory=dict)
    # Why the load as a whole did not run to its end.
    failure: str | None = None
    # How each of the programs ended, if the load is a suite.
    programs: dict[str, Run] = field(default_factory=dict)

    @property
    def undone(self) -> dict[Work, str]:
        return {work: why for work, why in self.tried.items() if why is not None}


def safe_target(target: Target) -> Target:
    """Returns the target on which a load can trust the data that it reads.

    User-Mode Linux does not flush the TLB of a process that is running on another CPU. Writeback or
    reclaim therefore loses that process's writes, even in an unpatched kernel.
    """
    return replace(target, cpus=1) if target.machine == "uml" else target


@memoize
def build() -> Path:
    packages.require("mke2fs")
    return cargo.program(SCRIPTS / "loads", "the loads")


def command(name: str, seconds: float = 0, *flags: str) -> str:
    """Returns the shell script that runs a load. scripts/loads/src/main.rs describes the flags."""
    source = shlex.quote(f"{agent.HOST_ROOT}{build()}")
    words = shlex.join([COPY, name, str(round(seconds * 1000)), *flags])
    return f"test -e {COPY} || cp {source} {COPY}\n{FAULTS if 'faults' in flags else ''}{words}"


def run(guest: Guest, patience: float, name: str, seconds: float = 0, *flags: str) -> Tally:
    done = guest.sh(command(name, seconds, *flags), patience + seconds)
    tally = Tally()
    for fields in (line.split("\t") for line in done.stdout.splitlines()):
        if len(fields) != 4:
            continue
        outcome, work, message = fields[0], Work(*fields[1:3]), fields[3]
        if outcome == "wrong_data":
            tally.wrong_data.setdefault(work, message)
        elif outcome == "done":
            tally.tried[work] = None
        elif tally.tried.get(work, "") is not None:
            tally.tried[work] = message
    if done.status:
        tally.failure = tail(done.stderr, 1) or f"the load exited with status {done.status}"
    elif not tally.tried and not tally.wrong_data:
        tally.failure = "this guest lacks what every step of the load needs"
    return tally
