# SPDX-License-Identifier: GPL-2.0
"""Misuse and injected faults.

After each test the kernel log must be clean, every folio must be free, and the next run must work.
"""

import base64
import errno
import gzip
import json
import re
import shlex
import struct
from dataclasses import replace

import pytest
from storms import assert_raced, assert_sound, conclusive, last, script
from verdicts import kinds

from folio_storm.errors import RefusedError
from folio_storm.guest import DEBUGFS
from folio_storm.guest.agent import HOST_ROOT

# Only the module keeps folios of this order in a guest, so /proc/kpageflags can count them.
ORDER = 7
LONG = f"protocol=handoff workload=mix folios=5 order={ORDER} irq_us=2000 duration_ms=600000"
LRU, SLAB, HEAD, TAIL = (1 << bit for bit in (5, 7, 15, 16))


def our_folios(guest):
    dump = gzip.decompress(base64.b64decode(script(guest, "gzip -1 < /proc/kpageflags | base64")))
    pages = "".join(
        "t" if flags & TAIL else "H" if flags & (HEAD | SLAB | LRU) == HEAD else "."
        for (flags,) in struct.iter_unpack("Q", dump)
    )
    return len(re.findall(f"Ht{{{(1 << ORDER) - 1}}}(?!t)", pages))


def assert_recovered(guest):
    assert guest.read("status") == "idle\n"
    assert our_folios(guest) == 0
    assert_sound(conclusive(guest, protocol="handoff", workload="churn", yield_every=2, threads=4))
    assert "folio_storm/" not in script(guest, "cat /proc/[0-9]*/comm 2> /dev/null || :")


@pytest.fixture
def victim(guest):
    yield guest
    assert_recovered(guest)


def insmod(guest):
    return f"insmod {shlex.quote(HOST_ROOT + str(guest.module))}"


def test_folios_in_use_are_seen(victim):
    script(victim, f"(echo {LONG} > run) > /dev/null 2>&1 & wait_for_run")
    during = our_folios(victim)
    script(victim, "echo > stop; until grep -q idle status; do :; done")
    assert during == 5


def test_rmmod_during_a_run(victim):
    script(
        victim, f"echo {LONG} > run & wait_for_run; ! rmmod folio_storm || exit; echo > stop; wait"
    )
    assert last(victim)["verdict"] == "stopped"


def test_rmmod_with_each_file_open(victim):
    script(
        victim,
        f"""
        for file in *; do
            exec 3< $file; if rmmod folio_storm 2> /dev/null; then exit 1; fi; exec 3<&-
        done
        rmmod folio_storm; test ! -e {DEBUGFS}; {insmod(victim)}
        """,
    )


@pytest.mark.parametrize("cycles", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_load_and_unload(victim, cycles):
    again = f"rmmod folio_storm; {insmod(victim)}; echo order={ORDER} duration_ms=1 > {DEBUGFS}/run"
    script(victim, f"cd /; for i in $(seq {cycles}); do {again}; done", timeout=1800)


@pytest.mark.parametrize("signal", ["KILL", "TERM"])
def test_a_killed_writer(victim, signal):
    script(victim, f"/bin/echo {LONG} > run & wait_for_run; kill -{signal} $!; wait $! || :")
    assert last(victim)["verdict"] == "stopped"


def test_a_writer_that_handles_ctrl_c(victim):
    script(victim, f"trap : INT; (wait_for_run; kill -INT $$) & echo {LONG} > run")
    assert last(victim)["verdict"] == "stopped"


@pytest.mark.parametrize("signal", ["CHLD", "WINCH"])
def test_a_notice_to_the_writer_waits_for_the_end(victim, signal):
    printed = script(
        victim,
        f"""
        trap 'echo handled' {signal}
        (wait_for_run; kill -{signal} $$; sleep 1; cut -d' ' -f1 status; echo > stop) &
        echo {LONG} > run
        wait || wait
        """,
    )
    assert printed.split()[:2] == ["running", "handled"]


def test_concurrent_writers_and_readers(victim):
    printed = script(
        victim,
        f"""
        echo duration_ms=1 > run
        write() {{ for i in $(seq 30); do printf "$1" 2> /dev/null > $2 || :; done; }}
        write 'protocol=cas workload=churn order={ORDER} duration_ms=5' run &
        write 'workload=freeze order={ORDER} duration_ms=5' run &
        write 'nonsense' run &
        write 'protocol handoff\\nstart 1\\nA try_get pause' replay &
        write 1 stop &
        for i in $(seq 15); do cat status error > /dev/null; cat result; done
        wait
        """,
    )
    results = [json.loads(line) for line in printed.splitlines()]
    assert len(results) == 15
    assert all(result["violations"]["unknown"] == 0 for result in results)


def test_a_result_read_in_pieces_while_a_new_run_ends(victim):
    first = victim.storm(seed=1, duration_ms=1)
    printed = script(
        victim,
        """
        exec 3< result
        dd bs=7 count=9 status=none <&3
        echo seed=2 threads=9 duration_ms=1 > run
        dd bs=7 status=none <&3
        """,
    )
    assert json.loads(printed) == first
    assert last(victim)["params"]["seed"] == 2


def test_cpu_hotplug_during_a_storm(new_guest, guest):
    # User-Mode Linux has no hotplug.
    guest = guest if guest.kernel.has("HOTPLUG_CPU") else new_guest(machine="vng", kernel="stock")
    script(
        guest,
        f"""
        echo {LONG} threads=4 shuffle_ms=10 > run & wait_for_run
        online=/sys/devices/system/cpu/cpu1/online
        for i in 1 2 3; do echo 0 > $online; sleep 0.1; echo 1 > $online; sleep 0.1; done
        echo > stop; wait
        """,
    )
    result = last(guest)
    assert (result["verdict"], result["violations"]["total"]) == ("stopped", 0)
    assert_recovered(guest)


def test_low_memory(victim):
    script(
        victim,
        """
        mkdir -p /tmp/hog; mount -t tmpfs -o size=100% hog /tmp/hog
        free=$(awk '/^MemAvailable/ { print $2 }' /proc/meminfo)
        fallocate -l $((free - 24576))K /tmp/hog/file
        """,
    )
    try:
        with pytest.raises(RefusedError, match="memory") as refusal:
            victim.storm(folios=256, order=ORDER)
        assert refusal.value.errno == errno.ENOMEM
        result = victim.storm(workload="churn", folios=4, order=ORDER, duration_ms=300)
        assert result["violations"]["unknown"] == 0
    finally:
        script(victim, "umount /tmp/hog")


def test_more_threads_than_the_kernel_allows(victim):
    limit = "/proc/sys/kernel/threads-max"
    before = victim.read(limit)
    tasks = int(victim.read("/proc/loadavg").split()[3].partition("/")[2])
    victim.write(limit, str(tasks + 10))
    try:
        with pytest.raises(RefusedError, match=r"cannot create thread .*threads-max") as refusal:
            victim.storm(threads=100, order=ORDER, duration_ms=1)
    finally:
        victim.write(limit, before)
    assert refusal.value.errno == errno.ENOMEM


@pytest.mark.parametrize("when", ["hang", "hang_early"])
def test_a_worker_that_hangs(victim, when):
    result = victim.storm(order=ORDER, duration_ms=10, **{when: 1})
    assert (result["verdict"], kinds(result)) == ("fail", {"hang"})
    assert [violation["thread"] for violation in result["violations"]["list"]] == [0]
    script(victim, "while grep -qs folio_storm/ /proc/[0-9]*/comm; do :; done")


def test_a_thread_for_each_of_1024_cpus(victim):
    result = victim.storm(protocol="handoff", threads=1024, order=ORDER, duration_ms=100)
    assert (len(result["threads"]), result["violations"]["total"]) == (1024, 0)


def test_one_cpu_with_preemption(new_guest):
    guest = new_guest(cpus=1)
    # Without preemption only a yield can interleave them.
    keys = {"threads": 4, "yield_every": 0 if guest.kernel.has("PREEMPT") else 4, "order": ORDER}
    for workload, race in (("hot", "overlaps"), ("freeze", "freezes_met"), ("churn", "revivals")):
        assert_raced(guest, [race], protocol="handoff", workload=workload, **keys)
        assert last(guest)["kernel"]["cpus"] == 1
    assert_recovered(guest)


@pytest.mark.slow
def test_32_cpus(new_guest):
    guest = new_guest(cpus=32)
    result = conclusive(guest, protocol="handoff", workload="mix", order=ORDER)
    assert_sound(result)
    assert [thread["cpu"] for thread in result["threads"]] == list(range(32))
    assert_recovered(guest)


# Fails the Nth allocation of one write, for N from 1 until the write no longer makes that many.
EACH_ALLOCATION = """
import errno, os, sys
nth = os.open("/proc/thread-self/fail-nth", os.O_RDWR)
refused = 0
for n in range(1, 2000):
    fd = os.open(sys.argv[1], os.O_WRONLY)
    os.write(nth, b"%d" % n)
    try:
        os.write(fd, sys.argv[2].encode())
    except OSError as error:
        assert error.errno in (errno.ENOMEM, errno.EFAULT, errno.ENOSPC), error
        refused += 1
    try:
        left = int(os.pread(nth, 16, 0))
        os.write(nth, b"0")
    except OSError as error:
        # The injected failure was still pending, and hit one of these two copies.
        assert error.errno == errno.EFAULT, error
        left = 1
    os.close(fd)
    if left:
        break
else:
    sys.exit("the write never stops allocating")
print(refused)
"""


@pytest.fixture
def debug_guest(guest_pool, target):
    guest = guest_pool(replace(target, kernel="debug"))
    script(
        guest,
        """
        cd ..
        for kind in failslab fail_page_alloc fail_usercopy; do echo 0 > $kind/verbose; done
        echo N > failslab/ignore-gfp-wait; echo N > fail_page_alloc/ignore-gfp-wait
        echo N > fail_page_alloc/ignore-gfp-highmem; echo 0 > fail_page_alloc/min-order
        """,
    )
    yield guest
    assert_recovered(guest)
    # An object is reported only when two scans have found it unchanged, and it is 5 seconds old.
    leaks = script(
        guest, "sleep 5; for i in 1 2; do echo scan > ../kmemleak; done; cat ../kmemleak"
    )
    assert leaks == ""
    guest.check()


@pytest.mark.slow
def test_failure_of_each_allocation(debug_guest):
    keys = "threads=2 duration_ms=1 latency=1"
    writes = [
        *(("run", f"workload={name} {keys}") for name in debug_guest.names("workloads")),
        ("run", f"workload=mix order={ORDER} folios=3 irq_us=1000 cpus=0,1 {keys}"),
        ("replay", f"protocol cas\nstart free\nA alloc order={ORDER} pause\nB try_get pause\n"),
    ]
    for file, text in writes:
        text += " pages=4" if re.search("=(pagecache|read) ", text) else ""
        text = text.replace("dead_pages threads=2", "dead_pages")
        command = shlex.join(["python3", "-c", EACH_ALLOCATION, file, text])
        assert int(script(debug_guest, command, timeout=1800)) >= 5, text


@pytest.mark.slow
def test_failure_of_each_thread_creation(debug_guest):
    """kthreadd makes the threads, so the failures go into that task."""
    assert script(debug_guest, "cat /proc/2/comm") == "kthreadd\n"
    refused = 0
    for nth in range(1, 500):
        debug_guest.write("/proc/2/fail-nth", str(nth))
        try:
            debug_guest.storm(threads=3, order=ORDER, duration_ms=1)
        except RefusedError as refusal:
            assert refusal.errno == errno.ENOMEM
            refused += 1
        if int(debug_guest.read("/proc/2/fail-nth")):
            break
    debug_guest.write("/proc/2/fail-nth", "0")
    assert refused >= 3
