# SPDX-License-Identifier: GPL-2.0
"""The workloads on the kernel's own pages, and pause points in the kernel's own functions.

test_full.py runs these workloads on the broken kernels, where they must fail.
"""

import pytest
from storms import assert_sound, conclusive, inherited

from folio_storm.errors import RefusedError


def test_the_real_callers_race(guest):
    result = conclusive(guest, workload="callers", threads=4, yield_every=2)
    assert_sound(result, *inherited(result))
    counters = result["counters"]
    freed = [counters[f"{who}_frees"] for who in ("block", "frag", "folio", "getter")]
    assert min(freed) > 0 and counters["recycles"] > 0


def test_the_callers_without_a_getter_are_inconclusive(guest):
    result = guest.storm(workload="callers", threads=1, duration_ms=100)
    assert result["verdict"] == "inconclusive"
    assert result["counters"]["allocs"] == result["counters"]["frees"] > 0


def test_the_audit_sees_all_memory_and_every_kind_of_dead_page(guest):
    result = guest.storm(workload="dead_pages")
    assert_sound(result)
    pages = int(guest.read("/proc/meminfo").split()[1]) // 4
    assert pages <= result["ops"] < 2 * pages
    counters = result["counters"]
    assert counters["free_pages"] > pages // 2
    assert min(counters["tail_pages"], counters["frozen_pages"]) > 100


def test_an_audit_that_is_cut_short_is_no_pass(guest):
    assert guest.storm(workload="dead_pages", duration_ms=1)["verdict"] == "inconclusive"


@pytest.mark.parametrize(
    "keys",
    [
        "workload=callers protocol=cas",
        "workload=callers check=0",
        "workload=dead_pages threads=2",
        "workload=dead_pages delay_us=1",
    ],
)
def test_keys_that_make_no_sense_are_refused(guest, keys):
    with pytest.raises(RefusedError, match=keys.split()[1].partition("=")[0] + "|cas"):
        guest.run(keys)


def test_a_storm_pauses_after_each_of_the_kernels_accesses(guest):
    """A get is a read and a cmpxchg in mainline, and one add under the other protocols."""

    def pauses(protocol):
        result = guest.run(
            f"protocol={protocol} workload=private check=0 yield_every=1 duration_ms=50"
        )
        return result["kernel"]["protocol"], round(result["counters"]["yields"] / result["ops"])

    speaks, count = pauses("kernel")
    assert count == pauses(speaks)[1] == (3 if speaks == "cas" else 2)


@pytest.mark.slow
def test_without_pause_points_the_audit_runs_and_the_callers_are_refused(new_guest):
    guest = new_guest(machine="uml", kernel="stock", pause_points=False)
    assert_sound(guest.storm(workload="dead_pages"))
    with pytest.raises(RefusedError, match="CONFIG_ATOMIC_WATCH"):
        guest.storm(workload="callers")
