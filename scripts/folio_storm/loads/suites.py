# SPDX-License-Identifier: GPL-2.0
"""Runs the kernel's mm selftests or stress-ng as a load, and records how each program ended."""

import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from .. import results
from ..guest import Guest, agent
from ..setup import packages
from ..steps import say, tail
from . import program, selftests, table
from .comparison import Ending, Run
from .program import Tally

# The default time limit of a selftest and the default duration of a stressor, in seconds.
SELFTEST_LIMIT, STRESS_TIME = 600, 3
# The seconds that a stressor gets to clean up after itself.
STRESS_GRACE = 30
# Stressors that wake the OOM killer on purpose are left out, since it may kill the guest's agent.
# So is numa, which finds no nodes in a kernel without CONFIG_CPUSETS.
STRESSORS = """
fallocate fault fork madvise memfd mincore mlock mmap mmapaddr mmapfixed mmapfork mmaphuge
mprotect mremap msync munmap pageswap readahead sendfile shm shm-sysv splice tmpfs
userfaultfd vm vm-addr vm-rw vm-splice
""".split()
# The default sizes of these stressors are too large for the guest.
SIZED = "mmap mremap msync shm vm vm-rw fallocate readahead memfd".split()
# With CAP_SYS_ADMIN the madvise stressor of stress-ng 0.15 poisons its own memory, and dies of it.
WRAPPERS = {"madvise": "setpriv --bounding-set -sys_admin"}

# The exit statuses of timeout(1), of a skipped kselftest, and of a stressor that lacks a resource
# or is not implemented.
TIMED_OUT = 124
SELFTEST_SKIPS = (4,)
STRESSOR_SKIPS = (3, 4)


class Program(NamedTuple):
    name: str
    # The shell script that runs it, or None if the tree lacks it.
    script: str | None
    seconds: float
    skips: Collection[int]


def _selftests(guest: Guest, seconds: float) -> Iterator[Program]:
    built, limit = selftests.build(guest.kernel.source), seconds or SELFTEST_LIMIT
    for command in (*selftests.TRACKED_COMMANDS, *selftests.COMMANDS):
        file = built / command.split()[0]
        # The other loads use surplus huge pages, but the selftests count on an exact pool.
        # They also need a writable directory, in which one of them executes itself again.
        script = f"""
            echo 0 >/proc/sys/vm/nr_overcommit_hugepages
            echo {selftests.HUGE_PAGES.get(command, 0)} >/proc/sys/vm/nr_hugepages
            cd /tmp; ln -sf {shlex.quote(f"{agent.HOST_ROOT}{file}")} .
            timeout -k 10 {limit} ./{command}
        """
        yield Program(command, script if file.exists() else None, limit, SELFTEST_SKIPS)


def _stressors(seconds: float) -> Iterator[Program]:
    packages.require("stress-ng")
    duration, sizes = round(seconds) or STRESS_TIME, " ".join(f"--{it}-bytes 16m" for it in SIZED)
    for name in STRESSORS:
        limit, wrapper = duration + STRESS_GRACE, WRAPPERS.get(name, "")
        stress = f"stress-ng --{name} 2 {sizes} --verify --timeout {duration}"
        script = f"cd /run/loads/ext4 || cd /tmp; timeout -k 10 {limit} {wrapper} {stress}"
        yield Program(name, script, limit, STRESSOR_SKIPS)


def parse(status: int, output: str, skips: Collection[int] = SELFTEST_SKIPS) -> Run:
    """Returns how a program ended, from its exit status and any TAP in its output."""
    passed = frozenset(map(int, re.findall(r"(?m)^ok (\d+)\b(?!.*# SKIP)", output)))
    plan = re.search(r"(?m)^1\.\.(\d+)", output)
    if status == TIMED_OUT:
        ending = Ending.TIMED_OUT
    elif status and status not in skips:
        ending = Ending.FAILED
    elif status or (plan and not passed):
        # A selftest also exits with 0 if it has skipped every one of its cases.
        ending = Ending.SKIPPED
    else:
        ending = Ending.PASSED
    return Run(ending, status, passed, int(plan[1]) if plan else None)


def run(
    guest: Guest, patience: float, suite: table.Load, seconds: float, only: Collection[str] = ()
) -> Tally:
    """Runs the suite's programs, or `only` some, and keeps their output in the results."""
    prepared = guest.sh(program.command("none"), patience)
    if prepared.status:
        return Tally(failure=f"the guest could not be set up: {tail(prepared.stderr, 1)}")
    programs = _selftests(guest, seconds) if suite == table.SELFTESTS else _stressors(seconds)
    tally, log = Tally(), results.claim(guest.folder, f"{suite.name}.log")
    for name, script, limit, skips in programs:
        if only and name not in only:
            continue
        ended, output = Run(Ending.MISSING), ""
        if script:
            status, output, _ = guest.sh(f"({script}) 2>&1", patience + limit)
            ended = replace(parse(status, output, skips), log=log)
        tally.programs[name] = ended
        say(f"  {name} {ended}")
        with results.keeping(log), log.open("a") as file:
            file.write(f"### {name} {ended}\n{output}\n")
    return tally
