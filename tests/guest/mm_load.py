# SPDX-License-Identifier: GPL-2.0
"""Runs in a guest on a patched kernel: `mm_load.py NAME...` puts each load on its mm.

Every load checks its data and that the kernel really did the work, while a PFN walker aims gets
at dead pages.
"""

import ctypes
import mmap
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

PAGE, HUGE = 4096, 2 << 20
MAP_HUGETLB = 0x40000
MADV_PAGEOUT, MADV_COLLAPSE, MADV_SOFT_OFFLINE = 21, 25, 101
DEBUGFS, VM = Path("/sys/kernel/debug"), Path("/proc/sys/vm")


def numbers(file):
    rows = map(str.split, Path(file).read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if row[1].isdecimal()}


def scan():
    found = numbers(DEBUGFS / "page_ref_scan")
    assert found["bad"] == 0 and found["failed_gets"] > 0, found
    return found


@contextmanager
def rising(*counters, by=1):
    before = numbers("/proc/vmstat")
    yield
    after = numbers("/proc/vmstat")
    for name in counters:
        assert after[name] - before[name] >= by, f"{name} rose by {after[name] - before[name]}"


def stamp(offset):
    return (offset + 1).to_bytes(8, "little")


def filled(size, flags=0, advice=None):
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | flags)
    if advice is not None and Path("/sys/kernel/mm/transparent_hugepage").exists():
        memory.madvise(advice)
    for offset in range(0, size, PAGE):
        memory[offset : offset + 8] = stamp(offset)
    return memory


def verify(memory, stride=PAGE):
    for offset in range(0, len(memory), stride):
        assert memory[offset : offset + 8] == stamp(offset), f"wrong data at {offset:#x}"


def pfn(memory, offset=0):
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory, offset))
    with open("/proc/self/pagemap", "rb", buffering=0) as pagemap:
        entry = os.pread(pagemap.fileno(), 8, address // PAGE * 8)
    return int.from_bytes(entry, "little") & (1 << 55) - 1


def thp():
    with rising("thp_fault_alloc", "thp_split_page", "thp_collapse_alloc"):
        for _ in range(4):
            with filled(16 * HUGE, advice=mmap.MADV_HUGEPAGE) as memory:
                (DEBUGFS / "split_huge_pages").write_text("1")
                verify(memory)
                memory.madvise(MADV_COLLAPSE)
                verify(memory)


def compaction():
    # Compaction cannot fill holes that are on the per-CPU lists, which have room for them all.
    (VM / "percpu_pagelist_high_fraction").write_text("1000000")
    moved = rising("pgmigrate_success", by=1000)
    with moved, filled(32 * HUGE, advice=mmap.MADV_NOHUGEPAGE) as memory:
        for offset in range(PAGE, len(memory), 2 * PAGE):
            memory.madvise(mmap.MADV_DONTNEED, offset, PAGE)
        (VM / "compact_memory").write_text("1")
        verify(memory, 2 * PAGE)
    (VM / "percpu_pagelist_high_fraction").write_text("0")


def swap():
    subprocess.run("mkswap -q /dev/ram0 && swapon /dev/ram0", shell=True, check=True)
    with rising("pswpout", "pswpin"):
        for advice in (mmap.MADV_NOHUGEPAGE, mmap.MADV_HUGEPAGE):
            with filled(8 * HUGE, advice=advice) as memory:
                memory.madvise(MADV_PAGEOUT)
                verify(memory)
    subprocess.run(["swapoff", "/dev/ram0"], check=True)


def memmap_pages():
    counters = numbers("/proc/vmstat")
    return counters["nr_memmap_pages"] + counters["nr_memmap_boot_pages"]


@contextmanager
def optimised_pool(count):
    (VM / "hugetlb_optimize_vmemmap").write_text("1")
    before = memmap_pages()
    (VM / "nr_hugepages").write_text(str(count))
    assert memmap_pages() < before, "HVO freed no memmap"
    yield
    (VM / "nr_hugepages").write_text("0")


def hugetlb():
    with optimised_pool(16), filled(8 * HUGE, MAP_HUGETLB) as memory:
        assert scan()["tails"] >= 16 * (HUGE // PAGE - 1)
        verify(memory)
    # The former tails, copied from the shared ones, now go through the allocator's checks.
    with filled(32 * HUGE, advice=mmap.MADV_NOHUGEPAGE) as memory:
        verify(memory)


@contextmanager
def poisoned(number):
    """Unpoisoning gives a page back only if it was revived with exactly one reference."""
    yield
    assert numbers("/proc/meminfo")["HardwareCorrupted"] == PAGE // 1024
    scan()
    (DEBUGFS / "hwpoison/unpoison-pfn").write_text(str(number))
    assert numbers("/proc/meminfo")["HardwareCorrupted"] == 0


def soft_offline(memory, offset):
    before = pfn(memory, offset)
    with poisoned(before):
        memory.madvise(MADV_SOFT_OFFLINE, offset, PAGE)
    assert pfn(memory, offset) != before
    verify(memory)


def memory_failure():
    for advice in (mmap.MADV_NOHUGEPAGE, mmap.MADV_HUGEPAGE):
        with filled(2 * HUGE, advice=advice) as memory:
            soft_offline(memory, HUGE + PAGE)
    with optimised_pool(4):
        with filled(HUGE, MAP_HUGETLB) as memory:
            soft_offline(memory, 0)
            tail = pfn(memory, HUGE - PAGE)
        # First in a free hugetlb folio, and then, once that is dissolved, in the buddy allocator.
        for _ in range(2):
            with poisoned(tail):
                (DEBUGFS / "hwpoison/corrupt-pfn").write_text(str(tail))


LOADS = {load.__name__: load for load in (thp, compaction, swap, hugetlb, memory_failure)}


def walk(done):
    while not done.wait(0.05):
        (DEBUGFS / "page_ref_scan").read_text()


def main(names):
    done = threading.Event()
    walker = threading.Thread(target=walk, args=(done,))
    walker.start()
    try:
        for name in names:
            LOADS[name]()
            scan()
    finally:
        done.set()
        walker.join()


if __name__ == "__main__":
    main(sys.argv[1:])
