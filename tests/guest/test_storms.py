# SPDX-License-Identifier: GPL-2.0
"""Runs every protocol under every workload, and the storms that must find a violation."""

import re
import time

import pytest
from storms import (
    PROTOCOLS,
    assert_raced,
    assert_sound,
    caught,
    conclusive,
    defects,
    inherited,
    until,
)
from verdicts import kinds

from folio_storm.errors import RefusedError
from folio_storm.selftest import detectors

DISTURBED = {"delay_us": 20, "yield_every": 8, "irq_us": 1000, "shuffle_ms": 20, "stutter_ms": 30}
EVIDENCE = {
    "hot": ["overlaps"],
    "private": ["gets"],
    "freeze": ["freezes", "failed_gets"],
    "churn": ["frees", "allocs", "getter_frees|revivals"],
    "mix": ["freezes", "failed_freezes", "frees", "getter_frees|revivals"],
    "last_put": ["frees"],
    "failed_get": ["failed_gets"],
}


@pytest.mark.parametrize("workload", EVIDENCE)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_protocol_under_workload(guest, protocol, workload):
    for check in (1, 0):
        assert_raced(guest, EVIDENCE[workload], protocol=protocol, workload=workload, check=check)
    result = conclusive(guest, protocol=protocol, workload=workload, threads=4, yield_every=2)
    assert_sound(result, *inherited(result))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "keys",
    [
        {"threads": 7, "folios": 3, "order": 9, "yield_every": 4},
        {"threads": 3, "batch": 3, "start": 5, "drift": 1, **DISTURBED},
        {"batch": 5000, "guard": 1, "drift": 1, "delay_us": 5, "threads": 3, "yield_every": 4},
    ],
    ids=["PMD folios", "disturbed", "guarded large batches"],
)
def test_mix_under_strain(guest, protocol, keys):
    result = conclusive(guest, protocol=protocol, workload="mix", **keys)
    assert_sound(result, *inherited(result))


@pytest.mark.parametrize("protocol", ["refcount_t", "rcuref", "file_ref", "bare", "rcu"])
def test_peers_and_ceilings(guest, protocol):
    for folios in (1, 3):
        assert_sound(conclusive(guest, protocol=protocol, folios=folios))


def test_each_disturbance_happens(guest):
    keys = {"protocol": "handoff", "workload": "churn", "drift": 1, "threads": 3, **DISTURBED}
    assert_raced(guest, ["delays", "yields", "irq_gets", "shuffles", "stutters", "resets"], **keys)


@pytest.mark.parametrize("workload", ["hot", "freeze", "churn", "mix"])
def test_one_thread_is_no_race(guest, workload):
    result = guest.storm(protocol="handoff", workload=workload, threads=1, duration_ms=50)
    assert result["verdict"] == "inconclusive"
    assert result["reason"]


def test_the_busted_protocol_is_caught(guest):
    result = conclusive(guest, protocol="busted", workload="churn")
    assert (result["verdict"], result["params"]["bug"]) == ("fail", "no_claim")
    assert "use_after_free" in kinds(result)
    assert result["violations"]["unknown"] == result["violations"]["total"]
    assert len(result["violations"]["list"]) <= 16


def test_timing_mode_still_balances_the_books(guest):
    result = guest.storm(protocol="locked_bit", start=0x7FFFFFFF, check=0, duration_ms=50)
    assert result["verdict"] == "fail"
    assert kinds(result) <= {"leak", "lost_reference"}


@pytest.mark.parametrize("protocol", ["locked_bit", "locked_bit_c", "mixed"])
def test_churn_finds_the_stolen_zero(guest, protocol):
    result = guest.storm(
        protocol=protocol, workload="churn", delay_us=20, halt=1, duration_ms=10000
    )
    assert result["verdict"] == "fail"
    assert (kinds(result), defects(result)) == ({"wrong_destructor"}, {"stolen_zero"})
    assert all(violation["known"] for violation in result["violations"]["list"])


@pytest.mark.parametrize("duration_ms", [2000, pytest.param(10000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("protocol", ["cas", "handoff"])
def test_churn_finds_no_stolen_zero(guest, protocol, duration_ms):
    keys = {"workload": "churn", "delay_us": 20, "yield_every": 8, "threads": 3}
    result = guest.storm(protocol=protocol, duration_ms=duration_ms, **keys)
    assert_sound(result)
    if protocol == "handoff":
        assert result["counters"]["revivals"] == result["counters"]["lost_claims"] > 0


def test_a_new_bug_is_not_excused_as_a_known_defect(guest):
    keys = {"protocol": "locked_bit", "workload": "churn", "delay_us": 20, "bug": "free_at_zero"}
    result = conclusive(guest, **keys)
    assert result["violations"]["unknown"] == result["violations"]["total"] > 0


@pytest.mark.parametrize("protocol", ["cas", "handoff", "locked_bit", "locked_bit_c"])
def test_at_the_edge_of_overflow(guest, protocol):
    result = conclusive(guest, protocol=protocol, start=0x7FFFFFFF, threads=4, delay_us=5)
    if protocol.startswith("locked_bit"):
        assert (result["verdict"], defects(result)) == ("fail", {"overflow"})
    else:
        assert_sound(result)


def test_a_warm_up_is_not_counted(guest):
    began = time.monotonic_ns()
    result = guest.storm(workload="private", stutter_ms=20, warmup_ms=600, duration_ms=1)
    assert 1e6 <= result["elapsed_ns"] <= time.monotonic_ns() - began - 600e6
    assert all(thread["elapsed_ns"] <= result["elapsed_ns"] for thread in result["threads"])
    # Each thread rests 15 times in the warm-up, and at most once more.
    assert result["counters"]["stutters"] <= len(result["threads"])


def test_each_thread_has_its_own_histograms(guest):
    def memory(threads, latency):
        return guest.storm(threads=threads, latency=latency, duration_ms=1)["memory_bytes"]

    assert memory(3, 1) - memory(2, 1) > memory(3, 0) - memory(2, 0)
    result = until(guest, lambda result: result["ops"] > 100_000, workload="private", latency=1)
    # One operation in 1025 is timed. The total matches only if every thread's samples are in it.
    assert abs(result["latency"]["samples"] - result["ops"] / 1025) <= len(result["threads"])


def test_a_race_that_was_rare_is_inconclusive(guest):
    """With so many threads on one folio, some thread nearly always holds a reference."""
    keys = {"protocol": "handoff", "workload": "churn", "threads": 128, "yield_every": 2}
    starved = guest.storm(folios=1, duration_ms=200, **keys)
    assert starved["counters"]["frees"] < 100
    assert starved["verdict"] == "inconclusive"
    scaled = conclusive(guest, **keys)
    assert_sound(scaled)
    assert scaled["params"]["folios"] == 32 and scaled["counters"]["revivals"] >= 100


def crowds():
    """Yields a case for each bug that x86 can show: 64 or 256 threads, with or without yields."""
    for bug in (bug for bug in detectors.bugs() if bug.x86):
        for threads, yield_every in ((64, 0), (64, 2), (256, 0), (256, 2)):
            # Without yields a race needs two CPUs at once, which can take long on a busy host.
            quick = bug.name in ("no_claim", "no_repeat", "freeze_by_store") and yield_every
            keys = dict(word.split("=") for word in bug.storm.split())
            keys |= {"protocol": bug.protocol, "threads": threads, "yield_every": yield_every}
            name = f"{bug.name}-{threads}-{yield_every}"
            yield pytest.param(bug.name, keys, id=name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("bug", "keys"), list(crowds()))
def test_a_crowd_of_threads_hides_no_bug(guest, bug, keys):
    result = caught(guest, bug=bug, **keys)
    assert result["violations"]["unknown"] and "hang" not in kinds(result), result


def test_an_interrupt_makes_last_puts(guest):
    keys = {"workload": "churn", "order": 4, "irq_us": 500, "yield_every": 4}
    result = until(guest, lambda result: result["counters"]["irq_frees"], **keys)
    assert result["counters"]["irq_frees"] and not result["violations"]["unknown"], result


def test_the_log_has_a_line_for_each_end_of_a_storm(guest):
    result = guest.storm(workload="freeze", threads=5, folios=1, duration_ms=1)
    *_, start, end = re.findall(r"folio_storm: (?:start|end): (.*)", guest.console())
    seed = result["params"]["seed"]
    assert end == f"{result['verdict']} seed={seed} ops={result['ops']} violations=0 unknown=0"
    assert guest.run(start)["params"] == result["params"]


@pytest.mark.parametrize("workload", ["churn", "page_lock", "read"])
def test_folios_can_be_put_on_a_node(guest, workload):
    result = until(guest, lambda result: result["ops"], workload=workload, node=0)
    assert result["ops"] and (result["params"]["node"], kinds(result)) == ("0", set())
    with pytest.raises(RefusedError, match="node 1023 has no memory"):
        guest.storm(workload=workload, node=1023)


def test_memory_depends_on_threads_and_folios_only(guest):
    def memory(threads=2, folios=1, duration_ms=1):
        return guest.storm(threads=threads, folios=folios, duration_ms=duration_ms)["memory_bytes"]

    base = memory()
    assert memory(duration_ms=100) == base
    assert memory(threads=22) - base == 20 * (memory(threads=3) - base) > 0
    assert memory(folios=21) - base == 20 * (memory(folios=2) - base) > 0
