# SPDX-License-Identifier: GPL-2.0
"""The kernel patches: both protocols on both machines, under real mm load.

These tests share the kernels of `check --full`, whose tracepoints are off until the tracker is
turned on.
"""

import json
import shutil

import pytest

from folio_storm import cache
from folio_storm.build import module
from folio_storm.guest import DEBUGFS, agent
from folio_storm.loads import program, selftests, table
from folio_storm.target import PATCHED

pytestmark = pytest.mark.slow

SCAN = "/sys/kernel/debug/page_ref_scan"
BOOT = ("check_pages=1", "brd.rd_size=65536")
# User-Mode Linux has no THP, hugetlb or memory-failure.
LOADS = {
    "vng": ("split", "collapse", "compaction", "swap", "hugetlb", "soft_offline"),
    "uml": ("compaction", "swap"),
}

everywhere = pytest.mark.parametrize(
    ("machine", "protocol"), [(machine, protocol) for machine in LOADS for protocol in PATCHED]
)


@pytest.fixture
def boot(new_guest):
    return lambda machine, **more: new_guest(machine=machine, tracked=True, **more)


def arguments(machine, protocol):
    return "--machine", machine, "--kernel", protocol, "--tracked"


def scan(guest):
    return dict(map(str.split, guest.read(SCAN).splitlines()))


def memmap_pages(guest):
    counters = dict(map(str.split, guest.read("/proc/vmstat").splitlines()))
    return int(counters["nr_memmap_pages"]) + int(counters["nr_memmap_boot_pages"])


def succeed(guest, script):
    done = guest.sh(script, timeout=900)
    assert done.status == 0, done.stdout + done.stderr


def page_frag_test(kernel):
    """Builds the tree's own test module for page fragments."""
    file = kernel.source / selftests.FOLDER / "page_frag/page_frag_test.c"

    def fill(into):
        shutil.copy(file, into)
        (into / "Kbuild").write_text(f"obj-m := {file.stem}.o\n")

    folder = cache.directory("tools") / f"{file.stem}-{cache.digest(file.read_bytes())}"
    return module.build(kernel, cache.once(folder, fill))


@everywhere
def test_mm_load_leaves_every_dead_page_frozen(boot, machine, protocol):
    guest = boot(load=False, machine=machine, kernel=protocol, append=BOOT)
    assert scan(guest)["protocol"] == protocol
    assert guest.kernel.has("DEBUG_VM")
    # While the loads run, a PFN walker tries to get every dead page.
    guest.sh(f"while sleep 0.05; do cat {SCAN}; done >/dev/null 2>&1 &")
    for load in (it for it in table.LOADS if it.name in LOADS[machine]):
        tally = program.run(guest, 900, load.name, 0, "retry")
        assert (tally.failure, tally.undone, tally.wrong_data) == (None, {}, {})
        assert scan(guest)["bad"] == "0" and int(scan(guest)["failed_gets"]) > 0
    if machine == "vng":
        before = memmap_pages(guest)
        guest.write("/proc/sys/vm/nr_hugepages", "16")
        assert memmap_pages(guest) < before, "HVO freed no memmap"
        assert scan(guest)["bad"] == "0" and int(scan(guest)["tails"]) >= 16 * 511
        # The former tails, copied from the shared ones, now go through the allocator's checks.
        guest.write("/proc/sys/vm/nr_hugepages", "0")
        succeed(guest, "head -c 64M /dev/zero >/tmp/reuse; rm /tmp/reuse")

    # This module does its work and then refuses to stay loaded.
    page_frag = page_frag_test(guest.kernel)
    guest.sh(f"insmod {agent.HOST_ROOT}{page_frag} nr_test=20000 test_pop_cpu=1", timeout=900)
    assert "20000 of iterations" in guest.console()
    assert scan(guest)["bad"] == "0"


@pytest.mark.parametrize("protocol", PATCHED)
def test_boot_time_gigantic_page_is_frozen(boot, protocol):
    """Separate code initializes the memmap of such a page, and HVO shares it from the start."""
    words = ("hugetlb_free_vmemmap=on", "hugepagesz=1G", "hugepages=1")
    guest = boot(load=False, machine="vng", kernel=protocol, memory=4096, append=words)
    pools = "/sys/kernel/mm/hugepages/hugepages"
    assert guest.read(f"{pools}-1048576kB/nr_hugepages") == "1\n"
    found = scan(guest)
    assert found["bad"] == "0" and int(found["tails"]) >= (1 << 18) - 1
    guest.write(f"{pools}-1048576kB/demote", "1")
    assert guest.read(f"{pools}-2048kB/nr_hugepages") == "512\n"
    assert scan(guest)["bad"] == "0"
    guest.write(f"{pools}-2048kB/nr_hugepages", "0")
    assert scan(guest)["bad"] == "0"


@pytest.mark.parametrize("protocol", PATCHED)
def test_scan_finds_a_page_left_at_zero(boot, protocol):
    """`cas` keeps a frozen folio at zero, as an unconverted caller would."""
    guest = boot(machine="uml", kernel=protocol)
    storm = "protocol=cas workload=failed_get threads=1 duration_ms=60000"
    done = guest.sh(
        f"echo {storm} > {DEBUGFS}/run & "
        f"for i in $(seq 20); do sleep 1; grep -x 'bad 1' {SCAN} && break; done; "
        f"echo > {DEBUGFS}/stop; wait"
    )
    assert done.stdout == "bad 1\n"
    assert scan(guest)["bad"] == "0"


@everywhere
def test_kunit_passes(cli, machine, protocol):
    done = cli("kunit", *arguments(machine, protocol))
    assert done.returncode == 0, done.stdout + done.stderr


@everywhere
def test_storms_pass_and_recognise_the_kernel(cli, machine, protocol):
    done = cli("run", *arguments(machine, protocol), "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    results = map(json.loads, done.stdout.splitlines())
    assert {result["kernel"]["protocol"] for result in results} == {protocol}


def test_unknown_protocol_is_reported_and_ignored(boot):
    guest = boot(load=False, machine="uml", kernel="locked_bit", append=("page_ref=cas",))
    assert "page_ref: ignoring 'cas'" in guest.console()
    assert scan(guest)["protocol"] == "locked_bit"
