# SPDX-License-Identifier: GPL-2.0
"""What `check --full` does in a booted kernel."""

from collections.abc import Iterator, Sequence
from functools import partial

from ...guest import Guest, longer
from ...schema import ModuleResult
from .. import findings, kunit
from ..explorer import Violation
from .guests import Guests, Outcome, violation
from .stirs import PRELUDE, STIRS, Stir

YIELDS = "threads={threads} yield_every=2"
# Those of bugs.toml that catch the planted bugs soonest, and the rest of the kernel's callers.
# Each is (name, keys, milliseconds).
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


def _outcome(result: ModuleResult, passed: str) -> Outcome:
    found = result["violations"]["list"]
    if found:
        return Outcome("fail", ", ".join(dict.fromkeys(it["kind"] for it in found)), found)
    if result["verdict"] == "pass":
        return Outcome("pass", passed)
    return Outcome("inconclusive", result["reason"] or result["verdict"])


def _audit(patience: float, guest: Guest) -> Outcome:
    result = guest.run("workload=dead_pages", patience + guest.target.memory / 256)
    counts = (result["counters"][f"{kind}_pages"] for kind in ("free", "tail", "frozen"))
    return _outcome(result, "{:,} free, {:,} tails, {:,} frozen".format(*counts))


def _stir(stir: Stir, patience: float, guest: Guest) -> Outcome:
    outcomes = []
    for script in stir.scripts:
        if guest.sh(PRELUDE + script, patience).status:
            outcomes.append(Outcome("inconclusive", f"the kernel did no {stir.name}"))
        outcomes.append(_audit(patience, guest))
    return min(outcomes, key=lambda it: ("fail", "inconclusive", "pass").index(it.verdict))


def _storm(keys: str, duration_ms: int, patience: float, guest: Guest) -> Outcome:
    threads = 2 * max(guest.target.cpu_count, 2)
    line = f"protocol=kernel halt=1 {keys.format(threads=threads, folios=max(threads // 4, 1))}"
    for length in longer(duration_ms, tries=2):
        result = guest.run(f"{line} duration_ms={length}", patience + length / 1000)
        if result["verdict"] != "inconclusive":
            break
    outcome = _outcome(result, f"{result['ops']:,} operations")
    again = f"{line} duration_ms={length} seed={result['params']['seed']}"
    for found in outcome.violations:
        found["keys"] = again
    return outcome


def _kunit(guests: Guests) -> Outcome:
    report = kunit.run(guests.new(kunit=True), 4 * guests.patience)
    if failed := kunit.failures(report):
        details = [violation("assertion", f"KUnit: {it}") for it in failed]
        return Outcome("fail", f"{len(failed)} failed", details)
    return Outcome("pass", f"{list(report.tests.values()).count('SUCCESS')} tests")


def _unreachable(found: Violation, guests: Guests) -> str | None:
    """Why no replay on this kernel can show what the explorer found."""
    if "may not see" in found["detail"]:
        return "x86 cannot show a missing barrier"
    if "tree's own" in found["detail"] and not guests.kernel.has("DEBUG_VM"):
        return "this kernel has no CONFIG_DEBUG_VM"
    return None


def _replay(found: Violation, patience: float, guest: Guest) -> Outcome:
    result = guest.replay("kernel", found["race"], patience)
    if result["violations"]["list"]:
        return _outcome(result, "")
    return Outcome("pass", result["reason"] or "the booted kernel passed this order")


def _confirm(found: Violation, guests: Guests) -> Outcome:
    """The finding has failed the check already, so this adds no violation."""
    if why := _unreachable(found, guests):
        return Outcome("not reproduced", why)
    outcome = guests.attempt(partial(_replay, found, guests.patience))
    found["reproduced"] = outcome.verdict == "fail"
    if not found["reproduced"]:
        return Outcome("not reproduced", outcome.summary)
    same = found["kind"] in {it["kind"] for it in outcome.violations}
    return Outcome("reproduced", "on a real folio" if same else f"as {outcome.summary}")


def left_out(guests: Guests) -> Iterator[str]:
    """What this machine or kernel cannot do."""
    if lacking := [stir.name for stir in STIRS if not guests.kernel.has(stir.needs)]:
        yield f"the audits after {', '.join(lacking)}"
    if not guests.kernel.has("DEBUG_VM"):
        yield "mm's debug assertions (CONFIG_DEBUG_VM)"
    if guests.target.machine == "uml":
        yield "huge pages in the page cache, and preemption"


def run(guests: Guests, found: Sequence[Violation]) -> None:
    """`found` is by the quick check."""
    patience = guests.patience
    guests.step("boot", lambda _: Outcome("pass", "with the module loaded"))
    if not guests.has_booted:
        guests.record("the rest", lambda: Outcome("not run", "the kernel does not boot"))
        return
    guests.step("audit after boot", partial(_audit, patience))
    for finding in findings.shortest(found):
        finding["reproduced"] = False
        guests.record(f"replay {finding['kind']}", partial(_confirm, finding, guests))
    for name, keys, duration_ms in STORMS:
        guests.step(f"storm {name}", partial(_storm, keys, duration_ms, patience))
    guests.step("audit after the storms", partial(_audit, patience))
    for stir in STIRS:
        if guests.kernel.has(stir.needs):
            guests.step(f"audit after {stir.name}", partial(_stir, stir, patience))
    guests.record("KUnit", lambda: guests.alone(partial(_kunit, guests)))
