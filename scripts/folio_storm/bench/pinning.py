# SPDX-License-Identifier: GPL-2.0
"""Putting each guest CPU on a host CPU of its own.

Neither UML nor QEMU is asked which host thread is which guest CPU. Some guest CPUs are kept busy,
and the host threads that ran are theirs: one such probe for each bit of a CPU's number.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..guest import Guest

# Longer ones are for a busy host or an emulator, where serving the request takes as much.
PROBE_MS = (40, 200, 1000, 5000)

# Keeps these guest CPUs busy, and returns the CPU time that each host thread used.
Probe = Callable[[Sequence[int]], Mapping[int, int]]


def _descendants() -> list[int]:
    children = defaultdict(list)
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parent = int(stat.read_bytes().rpartition(b")")[2].split()[1])
            children[parent].append(int(stat.parent.name))
    found = children.pop(os.getpid(), [])
    for pid in found:
        found += children.pop(pid, [])
    return found


def _cpu_ns(pids: Sequence[int]) -> Counter[int]:
    """The CPU time of each of their threads."""
    times: Counter[int] = Counter()
    for pid in pids:
        with suppress(OSError):
            for file in Path(f"/proc/{pid}/task").glob("*/schedstat"):
                times[int(file.parent.name)] = int(file.read_text().split()[0])
    return times


def identify(count: int, probe: Probe) -> list[int] | None:
    """The host thread of each guest CPU, unless the probes do not single them out."""
    codes: Counter[int] = Counter()
    for bit in (1 << shift for shift in range(count.bit_length())):
        busy = [cpu for cpu in range(count) if (cpu + 1) & bit]
        ranked = Counter(probe(busy)).most_common(len(busy) + 1)
        times = [time for _, time in ranked] + [0]
        if len(ranked) < len(busy) or times[len(busy) - 1] <= 2 * times[len(busy)]:
            return None
        codes.update({thread: bit for thread, _ in ranked[: len(busy)]})
    if sorted(codes.values()) != list(range(1, count + 1)):
        return None
    return sorted(codes, key=codes.__getitem__)


def host_threads(guest: Guest) -> list[int] | None:
    pids = _descendants()
    for duration in PROBE_MS:

        def probe(busy: Sequence[int], duration: int = duration) -> Mapping[int, int]:
            before = _cpu_ns(pids)
            cpus = ",".join(map(str, busy))
            guest.storm(protocol="rcu", workload="private", cpus=cpus, duration_ms=duration)
            return _cpu_ns(pids) - before

        if threads := identify(guest.target.cpu_count, probe):
            return threads
    return None


def pin(guest: Guest, order: Sequence[int]) -> str | None:
    """Put guest CPU n on host CPU order[n], or say why not."""
    count = guest.target.cpu_count
    if count > len(order):
        return f"the guest has {count} CPUs and the host {len(order)}, so they take turns"
    threads = host_threads(guest)
    if threads is None:
        return "the host threads of the guest's CPUs could not be told apart"
    try:
        for thread, cpu in zip(threads, order, strict=False):
            os.sched_setaffinity(thread, {cpu})
    except OSError as error:
        return f"the host refused: {error.strerror}"
    return None
