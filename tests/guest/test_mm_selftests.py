# SPDX-License-Identifier: GPL-2.0
"""Every mm selftest that passes on the stock kernel must pass on the patched kernels too."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from folio_storm import results
from folio_storm.guest import Guest, agent
from folio_storm.loads import selftests
from folio_storm.loads.selftests import COMMANDS, HUGE_PAGES, MEMORY, PROGRAMS
from folio_storm.loads.suites import TIMED_OUT, parse
from folio_storm.setup import source
from folio_storm.target import PATCHED

pytestmark = pytest.mark.slow

# The time limit of each command, which is enough for an emulated guest on a busy host.
SECONDS = 600
BOOT = ("brd.rd_size=65536", "hugetlb_free_vmemmap=on")

LEFT_OUT = {
    "not yet tried in a guest": "pagemap_ioctl hugetlb-mremap ksm_tests migration",
    "needs ZONE_DEVICE and TEST_HMM": "hmm-tests",
    "needs MEM_SOFT_DIRTY": "soft-dirty",
    "needs DEVMEM": "pfnmap",
    "needs protection keys": "protection_keys pkey_sighandler_tests",
    "needs the hugetlb cgroup": "write_to_hugetlbfs",
    "needs five-level page tables": "va_high_addr_switch",
    "needs a user other than root": "on-fault-limit",
    "too slow when emulated": "hugetlb_fault_after_madv mremap_test folio_split_race_test",
}


def regressions(stock, patched):
    """Returns what passed on the stock kernel and not on the patched one, by command."""
    found = {}
    for command, before in stock.items():
        after = patched[command]
        if lost := before.passed - after.passed:
            found[command] = f"cases {sorted(lost)}"
        elif before.status == 0 and after.status:
            found[command] = f"exit status {after.status}"
    return found


def run(target, kernel, folder):
    programs = selftests.build(source.debian(source.SERIES))
    # These are the kernels of `track`, but the tracker stays off.
    target = replace(target, machine="vng", kernel=kernel, tracked=True, memory=MEMORY, append=BOOT)
    outcomes = {}
    with (
        Guest(target, folder, load=False) as guest,
        results.claim(folder, f"selftests-{kernel}.log").open("w", buffering=1) as log,
    ):
        assert guest.sh("mkswap /dev/ram0 && swapon /dev/ram0").status == 0
        for command in COMMANDS:
            guest.write("/proc/sys/vm/nr_hugepages", str(HUGE_PAGES.get(command, 0)))
            start = time.monotonic()
            script = f"cd /tmp; timeout -k 10 {SECONDS} {agent.HOST_ROOT}{programs}/{command} 2>&1"
            status, tap, _ = guest.sh(script, timeout=SECONDS + 60)
            outcomes[command] = parse(status, tap)
            log.write(f"{tap}## {command}: status {status}, {time.monotonic() - start:.0f} s\n")
        if kernel in PATCHED:
            assert "\nbad 0\n" in guest.read("/sys/kernel/debug/page_ref_scan")
    return outcomes


@pytest.fixture(scope="module")
def runs(target, results_folder):
    """The three kernels run side by side, so that they meet the same load on the host."""
    with ThreadPoolExecutor() as pool:
        return {
            name: pool.submit(run, target, name, results_folder) for name in ("stock", *PATCHED)
        }


def test_stock_kernel_is_a_baseline(runs):
    """A command that passes nothing on the stock kernel would compare equal and show nothing."""
    stock = runs["stock"].result()
    assert [name for name, outcome in stock.items() if not outcome.passed] == []
    assert [name for name, outcome in stock.items() if outcome.status == TIMED_OUT] == []


@pytest.mark.parametrize("protocol", PATCHED)
def test_patched_kernel_passes_what_stock_passes(runs, protocol):
    assert regressions(runs["stock"].result(), runs[protocol].result()) == {}


def test_comparison_notices_a_failure_a_skip_and_a_crash():
    good = {"t": parse(0, "ok 1 a\nok 2 b\nok 3 c\nok 14 # SKIP d\n")}
    bad = {"t": parse(1, "not ok 1 a\nok 2 # SKIP b\n")}
    assert regressions(good, bad) == {"t": "cases [1, 2, 3]"}
    assert regressions(good, {"t": replace(good["t"], status=139)}) == {"t": "exit status 139"}
    assert regressions(good, good) == {}


def test_every_selftest_is_run_or_left_out_for_a_reason():
    makefile = (source.debian(source.SERIES) / selftests.FOLDER / "Makefile").read_text()
    built = set(re.findall(r"(?m)^TEST_GEN_FILES \+?= ([\w-]+)$", makefile))
    assert built == set(PROGRAMS) | set(" ".join(LEFT_OUT.values()).split())
