# SPDX-License-Identifier: GPL-2.0
"""`track` on planted bugs and on correct code, as a user runs them."""

import shlex

import pytest
from booted import first_tracked, judged
from c_patches import series

from folio_storm.errors import Exit

pytestmark = pytest.mark.slow

[SWITCHED] = series("tracked/switched")
# Each row has the arguments for `track`, the kind of violation and the guilty function. The rows
# are in the order of mm/planted.h.
PLANTED = [
    ("--seconds 0 memcg", "leak", "alloc_anon_folio"),
    ("--seconds 0 fork", "lost_reference", "map_anon_folio_pte_nopf"),
    ("--seconds 0 userfaultfd", "leak", "hugetlb_no_page"),
    ("--seconds 0 hugetlb", "leak", "huge_pmd_share"),
    ("--seconds 0 swap", "extra_put", "unuse_pte_range"),
    ("--seconds 0 ksm", "leak", "scan_get_next_rmap_item"),
    ("--spurious-every 5 --seconds 5 compaction", "freed_while_counted", "compaction_free"),
    ("--seconds 0 gup", "leak", "page_cache_pipe_buf_release"),
    ("--seconds 0 memfd", "no_progress", "memfd_folio_has_extra_refs"),
    ("--seconds 0 collapse", "leak", "try_collapse_pte_mapped_thp"),
    ("--seconds 0 disk", "extra_put", "truncate_inode_pages_range"),
    ("--seconds 0 split", "leak", "__folio_freeze_and_split_unmapped"),
    ("--seconds 0 soft_offline", "leak", "soft_offline_in_use_page"),
    ("--seconds 0 hotplug", "leak", "do_migrate_range"),
]


def assert_quiet_and_thorough(cli, kernel):
    status, result = judged(cli, "track", "--kernel", kernel)
    assert status == Exit.PASS, result["reason"] or result["violations"]
    assert result["tracker"]["spurious_last_puts"] > 0
    assert result["call_sites"]["reached"] > result["call_sites"]["built"] * 0.6


def test_the_stock_kernel_passes_and_most_call_sites_are_reached(cli):
    assert_quiet_and_thorough(cli, "stock")


def test_the_handoff_kernel_passes_and_most_call_sites_are_reached(cli):
    assert_quiet_and_thorough(cli, "handoff")


@pytest.mark.parametrize("suite", ["selftests", "stress-ng"])
def test_other_peoples_tests_get_no_report(cli, suite):
    status, result = judged(cli, "track", "--spurious-every", 200, suite)
    assert status == Exit.PASS, result["reason"] or result["violations"]
    # A program that fails even undisturbed points to a fault in the guest's setup.
    assert [it["detail"] for it in result["programs"] if "failed" in it["reruns"][-1:]] == []


@pytest.mark.parametrize(("number", "row"), list(enumerate(PLANTED, 1)))
def test_a_planted_bug_is_found_and_blamed(cli, number, row):
    words, kind, function = row
    planted = "--patch", SWITCHED, "--append", f"planted={number}"
    status, result = judged(cli, "track", *planted, *words.split())
    found = first_tracked(result)
    assert (status, found["kind"]) == (Exit.FAIL, kind)
    assert function in found["suspects"][:3]


def test_the_same_kernel_is_quiet_with_no_bug_turned_on(cli):
    status, result = judged(cli, "track", "--patch", SWITCHED)
    assert status == Exit.PASS, result["reason"] or result["violations"]
    assert result["tracker"]["spurious_in_marked_code"] and result["tracker"]["delays"]


def test_a_finding_is_repeated_by_its_command_and_fits_a_screen(cli):
    _, result = judged(cli, "track", "--patch", SWITCHED, "--append", "planted=6", "ksm")
    done = cli(*shlex.split(first_tracked(result)["command"])[1:])
    report = done.stdout[done.stdout.index("mm/ksm.c:") :].partition("\n\n")[0]
    assert done.returncode == Exit.FAIL
    assert ": leak: " in report and len(report.splitlines()) <= 24


def test_a_users_command_is_tracked(cli):
    planted = "--patch", SWITCHED, "--append", "planted=2"
    large = "echo always >/sys/kernel/mm/transparent_hugepage/hugepages-64kB/enabled; "
    large += "dd if=/dev/zero of=/dev/null bs=1M count=1"
    assert judged(cli, "track", *planted, "--", large)[0] == Exit.FAIL
    assert judged(cli, "track", *planted, "--", "true")[0] == Exit.PASS
    status, result = judged(cli, "track", *planted, "--", "no-such-program")
    assert (status, "status 127" in result["reason"]) == (Exit.INCONCLUSIVE, True)
