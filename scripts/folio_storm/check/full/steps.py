# SPDX-License-Identifier: GPL-2.0
"""The steps that `check --full` takes in a booted kernel."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from ...guest import Guest, kunit, lengthen
from ...loads import program
from ...loads.table import LOADS, Audit, Load
from ...races import findings
from ...races.explorer import Violation
from ...schema import ModuleResult, RunResult, violation
from ...steps import say
from ...verdict import Verdict
from .guests import Guests
from .outcome import Outcome, Step

# A step that has yet to run, with its name.
Planned = tuple[str, Callable[[], Outcome]]

YIELDS = "threads={threads} yield_every=2"
# Each storm has a name, keys and a duration in milliseconds. They are the storms of bugs.toml that
# catch the planted bugs soonest, and those that go through the kernel's own callers.
STORMS = (
    ("callers", f"workload=callers {YIELDS} folios={{folios}}", 6000),
    ("callers, delays", "workload=callers threads={threads} delay_us=20 yield_every=8", 2000),
    ("pagecache", "workload=pagecache", 3000),
    ("pagecache, delays", "workload=pagecache delay_us=20 delay_every=4", 4000),
    ("churn", f"workload=churn {YIELDS} order=3", 3000),
    ("churn, interrupts", f"workload=churn {YIELDS} batch=3 irq_us=200", 1500),
    ("freeze", f"workload=freeze {YIELDS} drift=1", 1500),
    ("mix", f"workload=mix {YIELDS}", 1500),
    ("failed_get", "workload=failed_get batch=4096", 1000),
    ("lookup", "workload=lookup threads={threads} yield_every=4 write_every=2", 1500),
)
# A storm that lasted less than this share of its time was ended by a violation.
WHOLE = 0.9


def _outcome(result: ModuleResult, passed: str) -> Outcome:
    found = result["violations"]["list"]
    if found:
        unlisted = result["violations"]["total"] - len(found)
        doubt = f"the module counted {unlisted:,} more violations than it could list"
        kinds = ", ".join(dict.fromkeys(it["kind"] for it in found))
        return Outcome(kinds, found, doubt if unlisted else None)
    if result["verdict"] == Verdict.PASS:
        return Outcome(passed)
    return Outcome.unsure(result["reason"] or result["verdict"])


def _audit(guests: Guests, guest: Guest) -> Outcome:
    result = guest.run("workload=dead_pages", guests.patience + guest.target.memory / 256)
    counts = (result["counters"][f"{kind}_pages"] for kind in ("free", "tail", "frozen"))
    return _outcome(result, "{:,} free, {:,} tail, {:,} frozen".format(*counts))


def _audit_after(load: Load, audit: Audit, guests: Guests, guest: Guest) -> Outcome:
    tally, outcomes = program.run(guest, guests.patience, load.name, 0, "retry"), []
    is_done = len(tally.undone) < len(tally.tried)
    for script in audit.scripts:
        if guest.sh(script, guests.patience).status or not is_done:
            outcomes.append(Outcome.unsure(f"the guest could not exercise {audit.name}"))
        outcomes.append(_audit(guests, guest))
    return Outcome.of_all(outcomes)


def storm(keys: str, duration_ms: int, guests: Guests, guest: Guest) -> Outcome:
    threads = 2 * max(guest.target.cpu_count, 2)
    # A storm that halted at an allowed violation would hide the ones after it.
    line = f"protocol=kernel halt={int(not guests.allow)} "
    line += keys.format(threads=threads, folios=max(threads // 4, 1))

    def once(length: int) -> RunResult:
        return guest.run(f"{line} duration_ms={length}", guests.patience + length / 1000)

    result = lengthen.until(lengthen.is_conclusive, once, duration_ms, 4 * duration_ms)[-1]
    length = int(result["params"]["duration_ms"])
    outcome = _outcome(result, f"{result['ops']:,} operations")
    again = f"{line} duration_ms={length} seed={result['params']['seed']}"
    cut_short = outcome.violations and result["elapsed_ns"] < WHOLE * length * 1e6
    doubt = "a violation ended the storm early" if cut_short else outcome.doubt
    return Outcome(outcome.summary, [{**it, "keys": again} for it in outcome.violations], doubt)


def _kunit(guests: Guests) -> Outcome:
    report = kunit.run(guests.new(kunit=True), 4 * guests.patience)
    if failed := kunit.failures(report):
        details = [violation("assertion", f"KUnit: {it}") for it in failed]
        return Outcome(f"{len(failed)} failed", details)
    return Outcome(f"{list(report.tests.values()).count('SUCCESS')} tests")


def _replay(found: Violation, guests: Guests, guest: Guest) -> Outcome:
    result = guest.replay("kernel", found["race"], guests.patience)
    if result["violations"]["list"]:
        return _outcome(result, "")
    if found["kind"] == "stale_payload":
        return Outcome("x86 cannot show a missing barrier")
    if found["kind"] == "assertion" and not guests.kernel.has("DEBUG_VM"):
        return Outcome("this kernel has no CONFIG_DEBUG_VM")
    return Outcome(result["reason"] or "the interleaving did no harm here")


def _confirm(found: Violation, guests: Guests) -> Outcome:
    """Replays a finding of the explorer. It is already in the result, so no violation is added."""
    outcome = guests.attempt(partial(_replay, found, guests))
    kinds = {it["kind"] for it in outcome.violations}
    summary = outcome.summary
    if kinds:
        summary = "on a real folio" if found["kind"] in kinds else f"as {summary}"
    replayed = (found["kind"], found["race"]), bool(kinds)
    return Outcome(summary, label="reproduced" if kinds else "not reproduced", replayed=replayed)


def left_out(guests: Guests) -> Iterator[str]:
    """Yields the checks that this machine or kernel cannot make."""
    if lacking := [it for it in LOADS if not guests.kernel.has(it.needs)]:
        yield f"the loads {', '.join(it.name for it in lacking)}"
    if audits := [it.audit.name for it in lacking if it.audit]:
        yield f"the audits after {', '.join(audits)}"
    if not guests.kernel.has("DEBUG_VM"):
        yield "mm's debug assertions (CONFIG_DEBUG_VM)"
    if guests.target.machine == "uml":
        yield "huge pages in the page cache, and preemption"


def table(
    guests: Guests, found: Sequence[Violation], loads: Iterable[Planned]
) -> Iterator[Planned]:
    """Yields the steps. `found` has the explorer's findings, and `loads` the tracker's passes."""

    def booted(work: Callable[[Guests, Guest], Outcome]) -> Callable[[], Outcome]:
        return partial(guests.attempt, partial(work, guests))

    yield "boot", booted(lambda *_: Outcome("with the module loaded"))
    if not guests.has_booted:
        yield "the rest", partial(Outcome.unsure, "the kernel does not boot", "not run")
        return
    yield "audit after boot", booted(_audit)
    for finding in findings.shortest(found):
        yield f"replay {finding['kind']}", partial(_confirm, finding, guests)
    for name, keys, duration_ms in STORMS:
        yield f"storm {name}", booted(partial(storm, keys, duration_ms))
    yield "audit after the storms", booted(_audit)
    for load in LOADS:
        if load.audit and guests.kernel.has(load.needs):
            work = partial(_audit_after, load, load.audit, guests)
            yield f"audit after {load.audit.name}", partial(guests.attempt, work, is_load=True)
    yield from loads
    yield "KUnit", partial(guests.alone, partial(_kunit, guests))


def run(guests: Guests, planned: Iterable[Planned]) -> list[Step]:
    steps = []
    for name, work in planned:
        say(f"running {name}")
        began, outcome = time.monotonic_ns(), work()
        steps.append(Step(name, outcome, guests.allow, time.monotonic_ns() - began))
    return steps
