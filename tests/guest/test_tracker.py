# SPDX-License-Identifier: GPL-2.0
"""Tests the tracker through debugfs, as someone who has loaded the module by hand uses it."""

import errno
import json
from dataclasses import replace

import pytest

from folio_storm.errors import Exit
from folio_storm.guest import DEBUGFS
from folio_storm.loads import program, table

slow = pytest.mark.slow

# This script leaves two references in a pipe that nobody reads, and prints the first page's PFN.
HOLD = r"""python3 -IS -c '
import ctypes, mmap, os
page = mmap.mmap(-1, 8192, mmap.MAP_PRIVATE); page.write(b"x" * 8192)
address = ctypes.addressof(ctypes.c_char.from_buffer(page))
entry = os.pread(os.open("/proc/self/pagemap", os.O_RDONLY), 8, address // 4096 * 8)
print(int.from_bytes(entry, "little") & (1 << 55) - 1)
vector = (ctypes.c_size_t * 2)(address, 8192)
assert ctypes.CDLL(None).vmsplice(3, vector, 1, 0) == 8192'
"""
PIPE = "mkfifo /tmp/pipe; exec 3<>/tmp/pipe; sleep 600 >/dev/null 2>&1 & echo $! >/tmp/holder\n"
RELEASE = "kill $(cat /tmp/holder); rm /tmp/pipe; sleep 1"


@pytest.fixture
def tracked(guest_pool, target):
    guest = guest_pool(
        replace(target, machine="vng", tracked=True, nodes=2, append=table.BOOT_WORDS)
    )
    yield guest
    guest.write("track", "off")
    guest.check()


def result(guest, request=None):
    if request:
        guest.write("track", request)
    return json.loads(guest.read("track"))


def refusal(guest, file, text):
    with pytest.raises(OSError) as caught:
        guest.write(file, text)
    return caught.value.errno, guest.read("error")


def test_a_kernel_without_the_tracepoints_names_the_option(uml_guest, cli):
    number, message = refusal(uml_guest, "track", "on\n")
    assert (number, "CONFIG_DEBUG_PAGE_REF" in message) == (errno.EOPNOTSUPP, True)
    assert uml_guest.read("track") == uml_guest.read("holders") == ""
    done = cli("track", "--machine", "uml", "--kdir", uml_guest.kernel.dir)
    assert (done.returncode, "CONFIG_DEBUG_PAGE_REF" in done.stderr) == (Exit.ENVIRONMENT, True)


@pytest.mark.parametrize(
    ("file", "text", "said"),
    [
        ("track", "onn", "the nearest is 'on'"),
        ("track", "on spurious=3", "unknown key"),
        ("track", "on delay_us=5000", "from 0 to 2000"),
        ("track", "scan", "the tracker is off"),
        ("track", "\n", "write 'on'"),
        ("holders", "12", "the tracker is off"),
        ("holders", "ffff", "a PFN must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(uml_guest, file, text, said):
    number, message = refusal(uml_guest, file, text)
    assert (number, said in message) == (errno.EINVAL, True), message


@slow
def test_a_held_reference_is_a_leak_until_it_is_put(tracked):
    assert result(tracked, "on warn=1")["verdict"] == "inconclusive"
    assert result(tracked, "scan")["verdict"] == "pass"
    pfn = int(tracked.sh(PIPE + HOLD).stdout)
    [found] = result(tracked, "scan")["violations"]["list"]
    assert (found["kind"], found["folios"], found["count"], found["accounted"]) == ("leak", 2, 1, 0)
    assert "gup" in found["function"] or "try_g" in found["function"]
    [splat] = tracked.splats()
    assert "WARNING" in splat

    tracked.write("holders", hex(pfn))
    story = tracked.read("holders")
    assert story.startswith(f"PFN {pfn:#x}, order 0: the count is 1") and "+1 " in story
    assert refusal(tracked, "holders", "0xfffffffff")[0] == errno.EINVAL

    tracked.sh(RELEASE)
    assert result(tracked, "scan")["verdict"] == result(tracked, "off")["verdict"] == "pass"


@slow
def test_a_reference_from_before_it_was_on_is_not_reported(tracked):
    tracked.sh(PIPE + HOLD)
    tracked.write("track", "on")
    verdict = result(tracked, "scan")["verdict"]
    tracked.sh(RELEASE)
    assert verdict == "pass"


@slow
@pytest.mark.parametrize(
    "keys", ["protocol=kernel workload=callers", "protocol=handoff workload=churn"]
)
def test_a_storm_and_the_tracker_do_not_disturb_each_other(tracked, keys):
    tracked.write("track", "on spurious_every=2")
    assert tracked.run(f"{keys} yield_every=2 duration_ms=500")["violations"]["total"] == 0
    assert result(tracked, "scan")["verdict"] == "pass"


@slow
def test_it_can_be_unloaded_while_it_holds_spurious_references(tracked):
    load = program.command("fork", 6)
    cycle = f"echo on spurious_every=1 >{DEBUGFS}/track && sleep 1 && rmmod folio_storm"
    tracked.sh(f"({load}) >/dev/null 2>&1 &")
    for _ in range(3):
        assert tracked.sh(cycle).status == 0
        tracked.insmod()
    tracked.sh("while pgrep loads-program; do sleep 1; done")
    # A reference that was left behind would keep the block from going offline.
    assert program.run(tracked, 180, "hotplug", 0, "retry").undone == {}


@slow
def test_memory_that_comes_online_later_is_tracked(tracked):
    block = tracked.sh(
        "cd /sys/devices/system/memory; for it in memory[0-9]*; do "
        "grep -qx Movable $it/valid_zones && echo offline >$it/state && "
        "echo $PWD/$it && break; done"
    ).stdout.strip()
    before = result(tracked, "on")["memory_bytes"]
    tracked.write(f"{block}/state", "online_movable")
    assert program.run(tracked, 180, "fork").undone == {}
    after = result(tracked, "scan")
    assert (after["verdict"], after["memory_bytes"] - before) == ("pass", 128 * (128 << 8))


@slow
def test_it_refuses_to_start_when_an_allocation_fails(tracked):
    knobs = "echo N >$it/ignore-gfp-wait; echo 0 >$it/verbose"
    tracked.sh(f"cd /sys/kernel/debug; for it in failslab fail_page_alloc; do {knobs}; done")
    refusals = []
    # The shell's own page faults come first, and a large table falls back to vmalloc().
    for nth in range(1, 50):
        script = f"exec 3>{DEBUGFS}/track; echo {nth} >/proc/self/fail-nth; echo on >&3"
        if tracked.sh(script).status:
            refusals.append(tracked.read("error"))
        tracked.write("track", "off")
    assert refusals and all("memory" in it for it in refusals), refusals
    tracked.write("track", "on")
    assert result(tracked, "scan")["verdict"] == "pass"


@slow
def test_allocation_faults_in_the_shrinkers_leave_the_hosts_files_usable(new_guest):
    guest = new_guest(load=False, machine="vng", tracked=True)
    look = "ls -lR /usr/lib/apt /usr/include/linux >/dev/null"
    assert guest.sh(f"{look}\n{program.FAULTS}").status == 0
    guest.write("/sys/kernel/debug/failslab/probability", "50")
    # Both files are open before the faults start, so that the writes reach the shrinkers.
    opened = "exec >/proc/sys/vm/drop_caches 3>/proc/self/make-it-fail"
    guest.sh(f"{opened}; echo 1 >&3; echo 2; echo 2; echo 2; echo 2; echo 0 >&3")
    assert guest.sh(look).status == 0


@slow
def test_a_poisoned_page_is_freed_once_even_if_the_trackers_thread_is_late(new_guest):
    """mm revives such a page from zero, and unpoisoning puts whichever reference it finds."""
    guest = new_guest(machine="vng", tracked=True, cpus=1, append=table.BOOT_WORDS)
    guest.write("track", "on spurious_every=1")
    # The load keeps the tracker's thread off the only CPU.
    done = guest.sh(f"chrt --fifo --pid 1 $$\n{program.command('soft_offline', 10)}", timeout=120)
    assert done.status == 0, done.stderr
    assert result(guest, "scan")["verdict"] == "pass"
    assert result(guest, "off")["counters"]["spurious_last_puts"] > 0
    guest.check()
