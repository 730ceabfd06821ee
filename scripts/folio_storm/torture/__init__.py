# SPDX-License-Identifier: GPL-2.0
"""Runs storms of every protocol and workload that the module lists, with seeded disturbances."""

import errno
import itertools
import random
import shlex
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from .. import report, results
from ..errors import GuestError, RefusedError, SplatError
from ..guest import DEBUGFS, Guest, agent, lengthen, words
from ..schema import ModuleResult
from ..verdict import Verdict
from .faults import FAULTS, PRELUDE, Fault

CANARY = "busted"
KMEMLEAK = "/sys/kernel/debug/kmemleak"
FAULT_SHARE = 0.3
# However short the run is, a workload gets up to this many storms until one is conclusive.
TRIES = 8
# A storm that ends before its fault arrives is repeated for up to this many times as long.
LONGEST = 16
# A storm gets each key of DISTURBANCES with this probability, if its workload accepts the key.
KEY_SHARE = 0.25
DISTURBANCES = {
    "threads": (2, 3, 4, 8, 16),
    "folios": (2, 7, 64),
    "order": (1, 2, 4),
    "guard": (1,),
    "batch": (2, 3, 512),
    "start": (2, 0x3FFFFFFF),
    "drift": (1,),
    "delay_us": (5, 50, 500),
    "yield_every": (4, 64),
    "irq_us": (500, 2000),
    "shuffle_ms": (10, 50),
    "stutter_ms": (20, 100),
    "write_every": (2, 64),
}


@dataclass(frozen=True)
class Case:
    name: str
    # "pass", "known defect", "inconclusive" or "fail".
    verdict: str
    details: list[str] = field(default_factory=list)
    seconds: float = 0
    ops: int = 0
    # The name of the fault, if it arrived while the storm was running.
    fault: str | None = None
    # None for a case that is not a storm.
    workload: str | None = None


def unproven(cases: list[Case]) -> set[str]:
    """Returns the workloads whose cases were all inconclusive."""
    proven = {it.workload for it in cases if it.verdict != Verdict.INCONCLUSIVE}
    return {it.workload for it in cases if it.workload and it.workload not in proven}


def verdict(cases: list[Case]) -> Verdict:
    """A pass needs most cases to be conclusive, and at least one such case of each workload."""
    verdicts = [case.verdict for case in cases]
    doubted = 2 * verdicts.count(Verdict.INCONCLUSIVE) >= len(verdicts) or bool(unproven(cases))
    return Verdict.of(failed=Verdict.FAIL in verdicts, doubted=doubted)


class Torture:
    def __init__(self, guest: Guest, seed: int, duration_ms: int) -> None:
        self._guest, self._duration_ms = guest, duration_ms
        self._random = random.Random(seed)
        self._protocols = [name for name in guest.names("protocols") if name != CANARY]
        self._workloads = guest.names("workloads")
        self._keys = guest.names("params")
        # No fault is injected on the user's own machine, whose CPUs and allocator are in use.
        possible = FAULTS if guest.target.machine != "host" else ()
        uml = guest.kernel.arch == "um"
        self.faults = [f for f in possible if (f.on_uml or not uml) and self._exists(f.needs)]

    def _exists(self, path: str) -> bool:
        return self._guest.sh(f"test -e {path}").status == 0

    def _probe(self, keys: dict[str, object]) -> ModuleResult | None:
        """Runs a storm of 1 ms. Returns None if the module refuses the keys."""
        try:
            return self._guest.run(words(**keys, duration_ms=1))
        except RefusedError as error:
            if error.errno not in (errno.EINVAL, errno.ENOMEM):
                raise
            return None

    def _accepted(self, wanted: dict[str, object]) -> tuple[dict[str, object], list[ModuleResult]]:
        """Returns the keys that the module accepts together, and the storms that found them."""
        if result := self._probe(wanted):
            return wanted, [result]
        keys = {key: value for key, value in wanted.items() if key not in DISTURBANCES}
        probes: list[ModuleResult] = [self._guest.run(words(**keys, duration_ms=1))]
        for key in (it for it in wanted if it in DISTURBANCES):
            if report.verdict(probes[-1]) == "fail":
                break
            if result := self._probe(more := keys | {key: wanted[key]}):
                keys, probes = more, [*probes, result]
        return keys, probes

    def _inject(
        self, fault: Fault, keys: dict[str, object], duration_ms: int
    ) -> tuple[ModuleResult, bool]:
        """Runs a storm with a fault. Returns its result, and whether the fault arrived in time."""
        line = words(**keys, duration_ms=duration_ms)
        module = shlex.quote(f"{agent.HOST_ROOT}{self._guest.module}")
        earlier = self._guest.result()
        done = self._guest.sh(
            f"line={shlex.quote(line)} seed={keys['seed']} module={module} d={DEBUGFS}"
            f"{PRELUDE}{fault.script}",
            timeout=300 + duration_ms / 250,
        )
        if done.status:
            raise GuestError(f"the fault's script exited with {done.status}: {done.stderr.strip()}")
        if (result := self._guest.result()) == earlier:
            raise GuestError("the storm left no result")
        results.record(self._guest.folder, result)
        # A storm may end by itself after the script has seen it running, and before the fault.
        return result, "hit" in done.stdout and (result["verdict"] != "pass" or not fault.stops)

    def _choose(self, protocol: str, workload: str) -> tuple[dict[str, object], Fault | None]:
        seed = self._random.randrange(1, 1 << 32)
        keys: dict[str, object] = {"protocol": protocol, "workload": workload, "seed": seed}
        for key, values in DISTURBANCES.items():
            if self._random.random() < KEY_SHARE and key in self._keys:
                keys[key] = self._random.choice(values)
        faulty = self.faults and self._random.random() < FAULT_SHARE
        return keys, self._random.choice(self.faults) if faulty else None

    def storm(self, keys: dict[str, object], fault: Fault | None) -> Case:
        """Runs one case. Raises RefusedError if the workload does not support the protocol.

        The case is named after its last storm, and counts the operations of all its storms.
        """
        start, name, hit, ops = time.monotonic(), words(**keys), False, 0

        def once(duration_ms: int) -> ModuleResult:
            nonlocal name, hit, ops
            name = words(**keys, duration_ms=duration_ms)
            if fault:
                name += f" ({fault.name})"
                result, hit = self._inject(fault, keys, duration_ms)
            else:
                result = self._guest.run(name)
            ops += result["ops"]
            return result

        def enough(result: ModuleResult) -> bool:
            return hit or not fault or result["verdict"] == "fail"

        try:
            keys, probes = self._accepted(keys)
            name, result = words(**keys, duration_ms=1), probes[-1]
            ops = sum(it["ops"] for it in probes)
            if report.verdict(result) != "fail":
                longest_ms = LONGEST * self._duration_ms
                result = lengthen.until(enough, once, self._duration_ms, longest_ms)[-1]
            self._guest.check()
        except RefusedError as error:
            if error.errno == errno.EINVAL:
                raise
            return Case(name, "fail", [str(error)], time.monotonic() - start, ops)
        except (GuestError, SplatError) as error:
            self._guest.close()
            return Case(name, "fail", str(error).splitlines(), time.monotonic() - start, ops)
        outcome, details = report.verdict(result), report.findings(result)
        if outcome == "stopped" and fault and fault.stops:
            outcome = "pass"
        elif outcome == "stopped":
            outcome, details = "fail", ["the storm was stopped, though nothing asked it to"]
        if fault and not hit and outcome != "fail":
            details = [*details, "the storm ended before the fault arrived"]
        seconds, happened = time.monotonic() - start, fault.name if fault and hit else None
        return Case(name, outcome, details, seconds, ops, happened)

    def _canary(self) -> Case:
        name = f"the checker catches protocol={CANARY}"
        keys = {
            "workload": "churn",
            "threads": 4,
            "yield_every": 2,
            "duration_ms": 30000,
            "halt": 1,
        }
        caught = self._guest.run(words(protocol=CANARY, **keys))["verdict"] == "fail"
        return Case(name, "pass" if caught else "fail")

    def _leaks(self) -> Case:
        # kmemleak reports only objects that are 5 seconds old and were unreferenced in two scans.
        scan = f"echo scan >{KMEMLEAK}"
        done = self._guest.sh(f"rmmod folio_storm && sleep 6 && {scan} && {scan} && cat {KMEMLEAK}")
        details = (done.stdout + done.stderr).splitlines()[:40] + self._guest.splats()
        return Case("kmemleak finds nothing", "fail" if details or done.status else "pass", details)

    def run(self, seconds: float) -> Iterator[Case]:
        """Yields cases for `seconds`, or until the kernel warns or the guest is lost."""
        deadline = time.monotonic() + seconds
        yield self._canary()
        pairs = list(itertools.product(self._protocols, self._workloads))
        queue: list[tuple[str, str]] = []
        # A workload with no conclusive case goes first, even when the time is up.
        tries, refusals = dict.fromkeys(self._workloads, TRIES), {}
        while pairs and self._guest.alive:
            urgent = [pair for pair in pairs if tries[pair[1]]]
            if not urgent and time.monotonic() > deadline:
                break
            queue = [it for it in queue if it in pairs] or self._random.sample(pairs, len(pairs))
            pair = self._random.choice(urgent) if urgent else queue.pop()
            try:
                case = self.storm(*self._choose(*pair))
            except RefusedError as error:
                pairs.remove(pair)
                refusals[pair[1]] = str(error)
                continue
            tries[pair[1]] = (
                max(tries[pair[1]] - 1, 0) if case.verdict == Verdict.INCONCLUSIVE else 0
            )
            yield replace(case, workload=pair[1])
        for workload in sorted(refusals.keys() - {workload for _, workload in pairs}):
            yield Case(
                f"workload={workload}", "inconclusive", [refusals[workload]], workload=workload
            )
        if self._guest.alive and self._guest.target.machine != "host" and self._exists(KMEMLEAK):
            yield self._leaks()
