# SPDX-License-Identifier: GPL-2.0
"""Boots the kernels of a suite, and takes its samples."""

import os
import platform
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import cast

from .. import report
from ..build.kernel import Kernel
from ..errors import RefusedError, SetupError
from ..guest import Guest, machines, words
from ..schema import Measurement, RunResult
from ..target import PATCHED, Target
from . import pinning, schedule, summary, topology, user
from .model import CONTROL, Block, Case, Machine, Sample, Suite
from .schedule import RUNS_PER_BOOT

# How often to try a run that completes no operation. A busy host may keep the guest off its CPUs
# for the whole of a short run.
ATTEMPTS = 5


def machine(target: Target) -> Machine:
    places = topology.places()
    count = len(places) if target.machine == "host" else target.cpu_count
    marks = topology.boundaries(places[:count])
    info = Path("/proc/cpuinfo").read_text()
    model = re.search(r"^model name\s*:\s*(.+)", info, re.MULTILINE)
    virtual = ", itself a virtual machine" if "hypervisor" in info.split() else ""
    return Machine(
        guest=f"{machines.describe(target)}, {report.count(count, 'CPU')}",
        emulated=machines.emulated(target),
        host=f"{model[1] if model else platform.machine()}, {os.cpu_count()} CPUs{virtual}",
        cpus=[place.cpu for place in places[:count]],
        boundaries={name: first for first, name in marks.items()},
    )


def _storm(result: Measurement) -> RunResult | None:
    """Returns `result` if it is a storm's, or None for a user-space run, which has no verdict."""
    return cast(RunResult, result) if "verdict" in result else None


def _raced(storm: RunResult) -> bool:
    """Returns whether the threads of a storm ran at the same time.

    A timed `hot` storm only samples whether its threads overlap, and a run of a few milliseconds
    may see too few overlaps to pass. One overlap is enough for a benchmark.
    """
    if storm["verdict"] == "inconclusive" and storm["params"].get("workload") == "hot":
        return bool(storm["counters"].get("overlaps"))
    return storm["verdict"] == "pass"


def record(case: Case, repeat: int, result: Measurement, boot: int | None = None) -> None:
    """Adds a run to `case`. If the run went wrong, fails the case and drops all its samples."""
    storm = _storm(result)
    verdict = report.verdict(storm) if storm else "pass"
    if storm and verdict in ("fail", "known defect"):
        failure = "violation" if verdict == "fail" else verdict
        seed = storm["params"]["seed"]
        return case.fail(failure, f"{report.findings(storm)[0]} (seed={seed})")
    if verdict == "stopped":
        return case.fail("inconclusive", "the run was stopped")
    if not result["ops"] or not result["elapsed_ns"]:
        return case.fail("inconclusive", "no operation completed")
    # The freezers are the first threads. They do no counted operations, so leave them out.
    params = storm["params"] if storm else {}
    others = int(params["freezers"]) if params.get("workload") == "freeze" else 0
    counts = [thread["ops"] for thread in result["threads"][others:]]
    counters = dict(result.get("counters", {}))
    if not (storm and storm["counts_retries"]):
        for uncounted in ("cas_retries", "resets", "lost_claims"):
            counters.pop(uncounted, None)
    wanted = {name for part, whole in summary.SHARES.values() for name in (part, *whole)}
    gauges = {**result, **((storm["latency"] if storm else None) or {})}
    if storm and (removal := storm.get("removal")):
        times = {"remover_ns": removal["remover"], "unfreed_ns": removal["unfreed"]}
        gauges |= {name: it["mean_ns"] for name, it in times.items() if it["count"]}
    sample = Sample(
        repeat=repeat,
        ops=result["ops"],
        elapsed_ns=result["elapsed_ns"],
        workers=len(counts),
        fairness=min(counts) / max(*counts, 1),
        raced=_raced(storm) if storm else bool(result.get("raced", True)),
        counters={name: count for name, count in counters.items() if name in wanted},
        gauges={k: v for k, v in gauges.items() if k in summary.GAUGES and isinstance(v, int)},
        boot=boot,
    )
    case.samples.append(sample)


def _boot_of(block: Block, repeat: int) -> int | None:
    return repeat // RUNS_PER_BOOT if block.compares_kernels else None


class Runner:
    def __init__(self, machine: Machine, kernels: Mapping[str, Target], folder: Path) -> None:
        self.machine, self.kernels, self.folder = machine, kernels, folder
        self.built: dict[str, tuple[Kernel, Path]] = {}

    def prepare(self, suites: Sequence[Suite]) -> None:
        """Builds everything in advance, so that no build disturbs a measurement."""
        cases = [case for suite in suites for case in suite.cases]
        for name in dict.fromkeys(case.kernel for case in cases):
            # Keep the build, so that a later boot does not rebuild if the sources have changed.
            guest = Guest(self.kernels[name], self.folder, host_files=False)
            self.built[name] = guest.kernel, guest.module
        if others := [case.words for case in cases if case.program != "module"]:
            user.prepare(others)

    @contextmanager
    def _boot(self, suite: Suite, name: str, again: bool) -> Iterator[Guest]:
        which = suite.cases[0].kernel if name == CONTROL else name
        target, (built, module) = self.kernels[which], self.built[which]
        (folder := self.folder / ("later-boots" if again else "")).mkdir(exist_ok=True)
        guest = Guest(target, folder, load=False, built=built, host_files=False)
        guest.quiet = again
        with guest:
            guest.insmod(module)
            kernel = guest.storm(duration_ms=1)["kernel"]
            protocol = kernel["protocol"]
            if target.kernel in PATCHED and target.is_ours and protocol != target.kernel:
                raise SetupError(
                    f"the kernel was booted for the {target.kernel} protocol, but uses {protocol}"
                )
            debug = [o for o in ("DEBUG_VM", "KASAN", "PROVE_LOCKING") if guest.kernel.has(o)]
            suite.kernels[which] = (
                f"Linux {kernel['release']}, with refcount protocol {protocol}"
                + (f", slowed by {' and '.join(debug)}" if debug else "")
            )
            if target.machine != "host" and (why := pinning.pin(guest, self.machine.cpus)):
                self.machine.unpinned = why
            yield guest

    def run(self, guest: Guest, suite: Suite, case: Case) -> Measurement:
        on_host = guest.target.machine == "host"
        order = self.machine.cpus if on_host else range(guest.target.cpu_count)
        cpus = [order[thread % len(order)] for thread in range(case.threads)]
        if case.program == "user":
            return user.run(guest, case.words, cpus, suite.warmup_ms, suite.duration_ms)
        keys = {
            "threads": case.threads,
            "duration_ms": suite.duration_ms,
            "warmup_ms": suite.warmup_ms,
            "cpus": ",".join(map(str, cpus[: len(order)])) if on_host else "all",
        } | dict(word.split("=", 1) for word in case.words.split())
        if case.program == "footprint":
            return user.watched_storm(guest, words(**keys), int(str(keys["duration_ms"])) / 1000)
        return guest.run(words(**keys))

    def _round(self, guests: Mapping[str, Guest], suite: Suite, block: Block, repeat: int) -> None:
        # The cases run close together in time and in random order, so that drift favours none.
        for case in random.sample(block.measured, len(block.measured)):
            if case.failure:
                continue
            try:
                for _ in range(ATTEMPTS):
                    result = self.run(guests[case.kernel], suite, case)
                    if result["ops"] or result.get("verdict") != "inconclusive":
                        break
                record(case, repeat, result, _boot_of(block, repeat))
            except RefusedError as error:
                case.fail("refused", " ".join(str(error).split()))
                if all(other.failure == "refused" for other in block.cases):
                    raise RefusedError(error.errno, f"{block.title}: {error}") from None
        # Looking for kernel warnings reads the whole console, so do it only when `repeat` is 0 or
        # a power of two. Leaving a guest looks once more.
        if repeat.bit_count() <= 1:
            for name in {case.kernel for case in block.measured}:
                guests[name].check()
        for subject in dict.fromkeys(case.subject for case in block.cases):
            own = [case for case in suite.cases if case.subject == subject]
            if all(case.failure == "refused" for case in own):
                raise RefusedError(0, f"{subject} can do nothing that was asked: {own[0].detail}")

    @contextmanager
    def _session(self, suite: Suite) -> Iterator[schedule.Round]:
        """Keeps all the guests up at once, because the host's speed can change during one boot."""
        names = dict.fromkeys(case.kernel for case in suite.measured)
        # The guests boot in parallel, so fix the order of their descriptions here.
        suite.kernels = {name: "" for name in names if name != CONTROL}
        guests: dict[str, Guest] = {}
        latest: int | None = None

        def one_round(block: Block, repeat: int) -> None:
            nonlocal latest
            if not guests or _boot_of(block, repeat) != latest:
                latest = _boot_of(block, repeat)
                stack.close()
                with ThreadPoolExecutor() as pool:
                    boots = [self._boot(suite, name, again=bool(guests)) for name in names]
                    guests.update(zip(names, pool.map(stack.enter_context, boots), strict=True))
            self._round(guests, suite, block, repeat)

        with ExitStack() as stack:
            yield one_round

    def measure(self, suite: Suite, confidence: float = 0.95) -> None:
        schedule.measure(suite, self.machine, confidence, self._session(suite))
