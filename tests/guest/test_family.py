# SPDX-License-Identifier: GPL-2.0
"""Tests of the workloads lookup, vma_lock and page_lock."""

import errno

import pytest
from storms import PROTOCOLS, assert_raced, assert_sound, caught, until
from verdicts import kinds

from folio_storm.commands import run
from folio_storm.errors import RefusedError
from folio_storm.selftest import detectors

# Yields make the races happen even while the host runs only one of the guest's CPUs.
RACY = {"threads": 3, "yield_every": 4}
# The protocols whose plain lookups take no reference.
UNCOUNTED = ["hazard", "rcu_free"]
LOOKUPS = [*PROTOCOLS, "no_new_refs", "tree_lock", *UNCOUNTED]
LOCKS = [(workload, lock) for workload in ("vma_lock", "page_lock") for lock in ("rust", "kernel")]
CHANGES = ["truncations", "reclaims", "migrations", "splits", "frees", "allocs"]
MISSED_READER = {"freeze_while_shared", "get_on_frozen", "use_after_free", "leak"}


def assert_passes(guest, counters, **keys):
    def moved(result):
        return result["verdict"] == "pass" and all(result["counters"][name] for name in counters)

    result = until(guest, moved, **keys)
    assert_sound(result)
    assert moved(result), result


@pytest.mark.parametrize("protocol", LOOKUPS)
def test_lookups_keep_their_contract(guest, protocol):
    evidence = {
        "tree_lock": ["failed_freezes"],
        "no_new_refs": ["rechecks_failed", "reuses_accepted", "flag_waits"],
        "hazard": ["reads", "reads_refused", "reuses_accepted", "hazards_met", "hazard_waits"],
        "rcu_free": ["reads", "reads_refused", "rechecks_failed", "late_reads"],
    }.get(protocol, ["rechecks_failed", "reuses_accepted", "failed_gets"])
    counters = ["plain_lookups", "locking_lookups", "gang_lookups", *CHANGES, *evidence]
    assert_passes(guest, counters, workload="lookup", protocol=protocol, write_every=2, **RACY)


@pytest.mark.parametrize("protocol", ["kernel", "handoff", "no_new_refs", "tree_lock", *UNCOUNTED])
@pytest.mark.parametrize(
    "keys",
    [{}, {"check": 0}, {"folios": 7, "order": 2, "threads": 8, "yield_every": 8, "delay_us": 5}],
    ids=["plain", "timed", "crowded"],
)
def test_lookups_in_other_shapes(guest, protocol, keys):
    race = "failed_freezes" if protocol == "tree_lock" else "rechecks_failed"
    assert_raced(guest, [*CHANGES, race], workload="lookup", protocol=protocol, **keys)


@pytest.mark.parametrize("protocol", LOOKUPS)
def test_timed_lookups_of_a_still_tree_all_hit(guest, protocol):
    for pattern in ("same", "own", "sweep"):
        keys = {"protocol": protocol, "pattern": pattern, "folios": 130, "write_every": 0}
        result = until(guest, lambda result: result["ops"], workload="lookup", check=0, **keys)
        assert result["verdict"] == "inconclusive" and "write_every=0" in result["reason"]
        hits, unused = ("reads", "gets") if protocol in UNCOUNTED else ("gets", "reads")
        assert result["counters"][hits] == result["ops"] > 0 == result["counters"][unused]


@pytest.mark.parametrize("protocol", ["kernel", *UNCOUNTED])
def test_the_price_of_removal_is_reported(guest, protocol):
    keys = {"workload": "lookup", "protocol": protocol, "check": 0, "threads": 1}
    keys |= {"spares": 64} if protocol == "rcu_free" else {}
    result = until(guest, lambda result: result["removal"]["unfreed"]["count"] > 100, **keys)
    counters, removal = result["counters"], result["removal"]
    attempts = counters["truncations"] + counters["freezes"] + counters["failed_freezes"]
    assert removal["remover"]["count"] == attempts
    assert 100 < removal["unfreed"]["count"] <= counters["frees"]
    for spans in removal.values():
        assert 0 < spans["mean_ns"] <= spans["max_ns"] < 1.5 * result["elapsed_ns"]
    # One thread's removals never overlap. Only a grace period keeps a folio past its removal.
    assert attempts * removal["remover"]["mean_ns"] < 1.5 * result["elapsed_ns"]
    outlasts = removal["unfreed"]["mean_ns"] > 2 * removal["remover"]["mean_ns"]
    assert outlasts == (protocol == "rcu_free") == (counters["grace_waits"] > 0), result
    assert f"unfreed for {removal['unfreed']['mean_ns']:,} ns" in run.summary(result)


def test_no_removal_is_reported_where_none_happens(guest):
    removal = guest.storm(workload="lookup", write_every=0, duration_ms=1)["removal"]
    assert list(removal.values()) == [{"count": 0, "mean_ns": 0, "max_ns": 0}] * 2
    assert guest.storm(workload="hot", duration_ms=1)["removal"] is None


@pytest.mark.parametrize(("workload", "lock"), LOCKS)
def test_locks_exclude(guest, workload, lock):
    counters = ["contended"]
    if lock == "rust":
        counters += ["sleeps", "wakeups"]
    if workload == "vma_lock":
        counters += ["reads", "writes", "recycles", "other_owners"]
        if lock == "rust":
            counters.append("limit_refusals")
    assert_passes(guest, counters, workload=workload, lock=lock, **RACY)
    for keys in ({}, {"check": 0}, {"threads": 16, "folios": 3, "yield_every": 8, "warmup_ms": 10}):
        assert_raced(guest, ["contended"], workload=workload, lock=lock, **keys)


@pytest.mark.parametrize(("workload", "lock"), [("lookup", "rust"), *LOCKS])
def test_one_thread_proves_nothing(guest, workload, lock):
    result = until(guest, lambda result: result["ops"], workload=workload, lock=lock, threads=1)
    assert result["verdict"] == "inconclusive" and result["ops"], result


@pytest.mark.parametrize("workload", ["lookup", "vma_lock", "page_lock"])
def test_a_convoy_is_no_hang(guest, workload):
    assert not kinds(guest.storm(workload=workload, threads=300, folios=1, duration_ms=100))


def test_threads_on_their_own_folios_never_contend(guest):
    keys = {"workload": "page_lock", "pattern": "own", "folios": 3, **RACY}
    result = until(guest, lambda result: result["ops"], **keys)
    assert result["reason"] == "no thread found the lock taken"


@pytest.mark.parametrize(
    ("workload", "protocol", "bug", "symptoms"),
    [
        *(
            ("lookup", protocol, bug, {"wrong_folio"})
            for protocol in ("cas", "no_new_refs", *UNCOUNTED)
            for bug in ("no_recheck", "split_head", "wrong_slot")
        ),
        # The checker refuses to free a folio that still has a reader, so the folio also leaks.
        ("lookup", "hazard", "blind_free", {"use_after_free", "leak"}),
        ("lookup", "hazard", "blind_freeze", MISSED_READER),
        ("lookup", "hazard", "late_hazard", MISSED_READER | {"wrong_folio"}),
        ("lookup", "rcu_free", "no_grace", {"use_after_free"}),
        ("lookup", "rcu_free", "no_sequence", {"freeze_while_shared", "wrong_folio"}),
        # A reader that ignores the limit also ignores the writer's bit, and either may show first.
        ("vma_lock", "kernel", "no_limit", {"limit_overflow", "broken_exclusion"}),
        ("vma_lock", "kernel", "seq_wrap", {"broken_exclusion"}),
        ("vma_lock", "kernel", "freed_owner", {"use_after_free"}),
        ("page_lock", "kernel", "split_trylock", {"broken_exclusion"}),
    ],
)
def test_a_planted_bug_is_reported(guest, workload, protocol, bug, symptoms):
    keys = {"workload": workload, "protocol": protocol, "bug": bug, "halt": 1, **RACY}
    keys |= {"write_every": 2} if workload != "page_lock" else {}
    result = guest.storm(duration_ms=60000, **keys)
    assert result["verdict"] == "fail" and kinds(result) <= symptoms, result


@pytest.mark.parametrize(
    ("workload", "bug"), [("vma_lock", "no_wakeup"), ("page_lock", "early_look")]
)
def test_a_lost_wakeup_ends_the_run(guest, workload, bug):
    result = guest.storm(workload=workload, bug=bug, duration_ms=60000, **RACY)
    assert kinds(result) == {"lost_wakeup"}
    assert result["violations"]["first_ns"] < result["elapsed_ns"] < 60e9


def test_lookups_catch_the_busted_protocol(guest):
    keys = {"workload": "lookup", "protocol": "busted", "threads": 8, "yield_every": 2}
    assert caught(guest, write_every=1, **keys)["violations"]["unknown"]


def test_a_timed_run_still_counts_lost_updates(guest):
    keys = {"workload": "page_lock", "bug": "split_trylock", "check": 0, **RACY}
    assert kinds(caught(guest, **keys)) == {"broken_exclusion"}


def test_no_planted_bug_wedges_a_run(guest):
    """These runs omit `halt`, so that they continue with whatever the bug has corrupted."""
    for bug in detectors.bugs():
        workload = "lookup" if bug.protocol == "handoff" else bug.storm.split()[0].split("=")[1]
        keys = {"workload": workload, "protocol": bug.protocol, "bug": bug.name, **RACY}
        assert "hang" not in kinds(guest.storm(duration_ms=50, **keys)), bug


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("protocol=tree_lock", "'tree_lock': cannot run workload hot"),
        ("workload=churn protocol=no_new_refs", "cannot run workload churn"),
        ("workload=lookup protocol=rcuref", "guess busted no_new_refs tree_lock"),
        ("workload=vma_lock protocol=handoff", "choose from kernel"),
        ("workload=lookup bug=split_head", "cannot be planted in protocol kernel"),
        ("workload=lookup protocol=tree_lock bug=no_recheck", "cannot be planted"),
        ("workload=churn protocol=hazard", "cannot run workload churn"),
        ("workload=lookup protocol=cas bug=blind_free", "choose from hazard"),
        ("workload=lookup protocol=hazard bug=no_grace", "choose from rcu_free"),
        ("workload=lookup protocol=hazard spares=8", "it is for rcu_free"),
        ("workload=lookup protocol=rcu_free spares=1048576 order=9", "half of the available"),
        ("workload=page_lock bug=no_limit", "only in workload vma_lock"),
        ("workload=page_lock lock=kernel bug=early_look", "cannot be planted in lock=kernel"),
        ("workload=page_lock write_every=3", "it is for lookup vma_lock"),
        ("workload=lookup pattern=own threads=3", "as many folios as threads"),
    ],
)
def test_what_does_not_fit_is_refused(guest, line, message):
    with pytest.raises(RefusedError, match=message) as refusal:
        guest.run(line)
    assert refusal.value.errno == (errno.ENOMEM if "available" in message else errno.EINVAL)


@pytest.mark.parametrize(("protocol", "header"), [("tree_lock", ""), ("cas", "bug wrong_slot\n")])
def test_a_replay_takes_no_part_of_the_family(guest, protocol, header):
    with pytest.raises(RefusedError, match=r"tree_lock|only in workload lookup"):
        guest.replay(protocol, f"{header}start 1\nholds A 1\nA put\n")
