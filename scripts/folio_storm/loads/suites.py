# SPDX-License-Identifier: GPL-2.0
"""Other people's tests as loads. Only the tracker and the console judge them.

Many of their cases fail on a small guest with any kernel, so their own verdicts are not used.
"""

from collections.abc import Iterator

from ..guest import Guest, agent
from ..setup import packages
from ..steps import say
from . import program, selftests
from .program import Tally

# Seconds for each selftest and each stressor, unless the user says otherwise.
SELFTEST_LIMIT, STRESS_TIME = 60, 3
# Those that wake the OOM killer on purpose are left out, since it may choose the guest's agent.
STRESSORS = """
fallocate fault fork madvise memfd mincore mlock mmap mmapaddr mmapfixed mmapfork mmaphuge
mprotect mremap msync munmap numa pageswap readahead sendfile shm shm-sysv splice tmpfs
userfaultfd vm vm-addr vm-rw vm-splice
""".split()
SMALL = "mmap-bytes mremap-bytes msync-bytes shm-bytes vm-bytes vm-rw-bytes fallocate-bytes "
SMALL += "readahead-bytes memfd-bytes"


def _selftests(guest: Guest, seconds: float) -> Iterator[tuple[str, str, float]]:
    folder, limit = selftests.build(guest.kernel.source), seconds or SELFTEST_LIMIT
    for command in (*selftests.TRACKED_COMMANDS, *selftests.COMMANDS):
        pool = f"echo {selftests.HUGE_PAGES.get(command, 0)} >/proc/sys/vm/nr_hugepages"
        run = f"timeout -k 10 {limit} {agent.HOST_ROOT}{folder}/{command}"
        yield command, f"{pool}; cd /tmp; {run}", limit


def _stress_ng(_guest: Guest, seconds: float) -> Iterator[tuple[str, str, float]]:
    packages.require("stress-ng")
    limit, sizes = round(seconds) or STRESS_TIME, " ".join(f"--{it} 16m" for it in SMALL.split())
    for name in STRESSORS:
        run = f"stress-ng --{name} 2 {sizes} --verify --timeout {limit}"
        yield name, f"cd /run/loads/ext4 || cd /tmp; timeout -k 10 {limit + 30} {run}", limit


def run(guest: Guest, patience: float, name: str, seconds: float) -> Tally:
    guest.sh(program.command("none"), patience)
    passed = 0
    for title, script, limit in (_selftests if name == "selftests" else _stress_ng)(guest, seconds):
        status = guest.sh(f"({script}) >/dev/null 2>&1", patience + limit).status
        say(f"  {title}: status {status}")
        passed += status == 0
    return Tally(failure=None if passed else "none of its programs ran to its end")
