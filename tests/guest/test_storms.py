# SPDX-License-Identifier: GPL-2.0
"""Every protocol under every workload, and storms that must find something."""

import pytest
from storms import PROTOCOLS, assert_sound, conclusive, defects, inherited, kinds

SHAKEN = {"delay_us": 20, "yield_every": 64, "irq_us": 1000, "shuffle_ms": 20, "stutter_ms": 30}
EVIDENCE = {
    "hot": ["overlaps"],
    "private": ["gets"],
    "freeze": ["freezes", "failed_gets"],
    "churn": ["frees", "allocs"],
    "mix": ["freezes", "failed_freezes", "frees"],
    "last_put": ["frees"],
    "failed_get": ["failed_gets"],
}


@pytest.mark.parametrize("workload", EVIDENCE)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_protocol_under_workload(guest, protocol, workload):
    for check in (1, 0):
        result = conclusive(guest, protocol=protocol, workload=workload, check=check)
        assert_sound(result, *inherited(result))
        assert all(result["counters"][counter] for counter in EVIDENCE[workload]), result


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "keys",
    [
        {"threads": 7, "folios": 3, "order": 9, "yield_every": 16},
        {"threads": 3, "batch": 3, "start": 5, "drift": 1, **SHAKEN},
        {"batch": 5000, "guard": 1, "drift": 1, "delay_us": 5},
    ],
    ids=["PMD folios", "shaken", "guarded large batches"],
)
def test_mix_under_strain(guest, protocol, keys):
    result = conclusive(guest, protocol=protocol, workload="mix", **keys)
    assert_sound(result, *inherited(result))


@pytest.mark.parametrize("protocol", ["refcount_t", "rcuref", "file_ref", "bare", "rcu"])
def test_peers_and_ceilings(guest, protocol):
    for folios in (1, 3):
        assert_sound(conclusive(guest, protocol=protocol, folios=folios))


def test_each_disturbance_happens(guest):
    keys = {"protocol": "handoff", "workload": "churn", "drift": 1, "threads": 3, **SHAKEN}
    result = guest.storm(duration_ms=2000, **keys)
    assert_sound(result)
    for counter in ("delays", "yields", "irq_gets", "shuffles", "stutters", "resets"):
        assert result["counters"][counter] > 0, counter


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
    result = guest.storm(protocol=protocol, workload="churn", delay_us=20, duration_ms=duration_ms)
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
    result = guest.storm(workload="private", warmup_ms=600, duration_ms=1, latency=1)
    assert result["elapsed_ns"] >= 1e6
    assert all(thread["elapsed_ns"] <= result["elapsed_ns"] for thread in result["threads"])
    assert result["latency"]["samples"] <= result["ops"]


def test_memory_depends_on_threads_and_folios_only(guest):
    def memory(threads=2, folios=1, duration_ms=1):
        return guest.storm(threads=threads, folios=folios, duration_ms=duration_ms)["memory_bytes"]

    base = memory()
    assert memory(duration_ms=100) == base
    assert memory(threads=22) - base == 20 * (memory(threads=3) - base) > 0
    assert memory(folios=21) - base == 20 * (memory(folios=2) - base) > 0
