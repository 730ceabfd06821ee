# SPDX-License-Identifier: GPL-2.0
"""Measures the tracker's cost in time and memory, and ftrace's on the same tracepoints."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .. import report
from ..errors import SetupError
from ..guest import TIMEOUT, Guest
from ..loads import program
from ..loads.table import SUITES, Load
from ..steps import say
from . import tracker
from .subject import Subject
from .tracker import Disturbance

ROUNDS = 3
TRACEFS = "/sys/kernel/tracing"


@contextmanager
def _tracked(guest: Guest) -> Iterator[None]:
    tracker.turn_on(guest, Disturbance(), 0, TIMEOUT)
    yield
    tracker.turn_off(guest, TIMEOUT)


@contextmanager
def _traced(guest: Guest) -> Iterator[None]:
    """Turns ftrace on. Nothing reads its buffer, so this is the least that ftrace can cost."""
    switch = f"cd {TRACEFS} && echo $on >options/stacktrace && echo $on >events/page_ref/enable"
    if guest.sh(f"mount -t tracefs none {TRACEFS}; on=1; {switch}").status:
        raise SetupError("the benchmark needs a kernel with ftrace's events")
    yield
    guest.sh(f"on=0; {switch}")


MODES: Mapping[str, Callable[[Guest], AbstractContextManager[None]]] = {
    "untracked": lambda guest: nullcontext(),
    "tracker": _tracked,
    "ftrace": _traced,
}


def _round(guest: Guest, loads: Sequence[Load]) -> float:
    began = time.monotonic()
    for load in loads:
        if failure := program.run(guest, TIMEOUT, load.name).failure:
            raise SetupError(f"the load {load.name} failed: {failure}")
    return time.monotonic() - began


def _meminfo(guest: Guest, name: str) -> int:
    rows = map(str.split, guest.read("/proc/meminfo").splitlines())
    return next(int(it[1]) << 10 for it in rows if it[0] == f"{name}:")


def _memory(guest: Guest, loads: Sequence[Load]) -> dict[str, int]:
    """Measures the tracker's memory by the drop in MemFree, and by the tracker's own count."""
    free = _meminfo(guest, "MemFree")
    with _tracked(guest):
        taken, first = free - _meminfo(guest, "MemFree"), tracker.result(guest)["memory_bytes"]
        _round(guest, loads)
        last = tracker.result(guest)["memory_bytes"]
    return {"total": _meminfo(guest, "MemTotal"), "taken": taken, "first": first, "last": last}


def measure(subject: Subject, loads: Sequence[Load], folder: Path) -> dict[str, Any]:
    """Times the loads in each mode. The modes take turns, so a busy host slows them all alike."""
    loads = [it for it in loads if subject.kernel.has(it.needs) and it not in SUITES]
    seconds: dict[str, list[float]] = {name: [] for name in MODES}
    program.build()
    target = program.safe_target(subject.target)
    with Guest(target, folder, built=subject.kernel, host_files=False) as guest:
        # This also warms the guest up.
        memory = _memory(guest, loads)
        for number in range(ROUNDS):
            say(f"round {number + 1} of {ROUNDS}")
            for name, mode in MODES.items():
                with mode(guest):
                    seconds[name].append(_round(guest, loads))
        machine = guest.describe()
    return {"schema": 1, "kind": "track_benchmark", "machine": machine} | {
        "seconds": seconds,
        "memory_bytes": memory,
    }


def text(measured: Mapping[str, Any]) -> str:
    rows, memory = [["", "seconds", "ratio", "range"]], measured["memory_bytes"]
    for name, times in measured["seconds"].items():
        ratios = [a / b for a, b in zip(times, measured["seconds"]["untracked"], strict=True)]
        figures = f"{statistics.median(times):.1f}", f"{statistics.median(ratios):.2f}"
        rows.append([name, *figures, f"{min(ratios):.2f} to {max(ratios):.2f}"])
    taken, first, last = (
        f"{memory[it] / memory['total']:.2%}" for it in ("taken", "first", "last")
    )
    return (
        f"{report.table(rows, right=(1, 2))}\n\n"
        f"Turning the tracker on took {taken} of memory.\n"
        f"By its own count, it used {first} at the start and {last} after the loads.\n"
        f"The guest was {measured['machine']}."
    )
