# SPDX-License-Identifier: GPL-2.0
"""Storms of `kernel` on a kernel whose mm.h and page_ref.h break on request, by faults.patch."""

from dataclasses import replace
from pathlib import Path

import pytest
from storms import assert_sound, conclusive, until
from verdicts import kinds

from folio_storm.commands import kunit
from folio_storm.guest import Guest
from folio_storm.target import Target

pytestmark = pytest.mark.slow

HERE = Path(__file__).resolve().parent
BROKEN = Target(
    "uml",
    "debug",
    patches=(HERE / "faults.patch",),
    configs=(HERE / "small.config", HERE / "faults.config"),
    cpus=2,
)
# The names are in the same sequence as in enum folio_fault.
FAULTS = "none put put_refs put_batch testzero free unfreeze lookup saturate".split()
RACY = {"threads": 4, "yield_every": 2}
NEVER_FREED = "every reference was dropped, but the folio was not freed"
TOO_HIGH = "_refcount is higher than the number of references that the checker counted"


@pytest.fixture
def broken(results_folder):
    with Guest(BROKEN, results_folder) as guest:
        yield guest


def plant(guest, fault):
    guest.write("/sys/module/kernel/parameters/folio_fault", str(FAULTS.index(fault)))


@pytest.mark.parametrize(
    ("fault", "workload", "detail"),
    [
        ("put", "churn", NEVER_FREED),
        ("put_refs", "churn", NEVER_FREED),
        ("put_batch", "churn", NEVER_FREED),
        ("testzero", "churn", NEVER_FREED),
        ("testzero", "lookup", NEVER_FREED),
        ("testzero", "last_put", "the last put did not free the folio"),
        ("free", "churn", None),
        ("unfreeze", "freeze", TOO_HIGH),
        ("lookup", "pagecache", "a folio left the file, and was never freed"),
        ("lookup", "read", "a folio left the file, and was never freed"),
    ],
)
def test_a_fault_of_the_kernel_fails_its_storm(broken, fault, workload, detail):
    keys = {"pagecache": {"pages": 256}, "read": {"via": "lookup"}}.get(workload, RACY)
    assert_sound(conclusive(broken, workload=workload, **keys))
    plant(broken, fault)
    result = conclusive(broken, workload=workload, halt=1, **keys)
    assert (result["verdict"], kinds(result)) == ("fail", {"leak"}), result
    assert result["violations"]["unknown"] == result["violations"]["total"]
    details = {violation["detail"] for violation in result["violations"]["list"]}
    # folio_put() ends in __folio_put(), so that fault can show with either message.
    either = {NEVER_FREED, "__folio_put() did not give the folio back to the allocator"}
    assert details <= ({detail} if detail else either)


def test_an_interrupt_may_make_the_last_put(broken):
    """Order 4 goes straight to the zone's lock, which a hard timer may not take on PREEMPT_RT."""
    assert broken.kernel.has("PROVE_RAW_LOCK_NESTING")
    keys = {"workload": "churn", "order": 4, "irq_us": 100, **RACY}
    result = until(broken, lambda result: result["counters"]["irq_frees"] >= 100, **keys)
    assert result["counters"]["irq_frees"] >= 100 and not kinds(result), result
    assert "debug_locks: 1" in " ".join(broken.read("/proc/lockdep_stats").split())


@pytest.mark.parametrize("steps", ["A put\nA put", "A unfreeze 1", "A freeze 1\nA put"])
def test_no_race_trips_an_assertion_of_mm(broken, steps):
    assert broken.kernel.has("DEBUG_VM")
    broken.replay("kernel", f"start 1\nholds A 1\n{steps}\n")
    broken.check()


def test_kunit_passes_on_this_debug_kernel_with_no_fault_turned_on(results_folder):
    report = kunit.run(BROKEN, results_folder)
    assert report.passed, "\n".join([report.text, *report.errors])


def test_kunit_passes_a_correct_kernel_of_an_unknown_protocol(results_folder):
    unknown = replace(BROKEN, append=(f"folio_fault={FAULTS.index('saturate')}",))
    with Guest(unknown, results_folder) as guest:
        assert guest.storm(duration_ms=1)["kernel"]["protocol"] == "unknown"
    report = kunit.run(unknown, results_folder)
    assert report.passed, "\n".join([report.text, *report.errors])
