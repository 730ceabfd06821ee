# SPDX-License-Identifier: GPL-2.0
"""Ways to make the kernel set up and tear down dead pages, for the audit to look at."""

from dataclasses import dataclass

# Memory can go offline only if nothing unmovable is in it.
BOOT_WORD = "movablecore=256M"
PRELUDE = """set -e
count() { sed -n "s/^$1 //p" /proc/vmstat; }
mounted() { mkdir -p /tmp/stir; mount -t tmpfs -o "$1" none /tmp/stir; cd /tmp/stir; }
"""


@dataclass(frozen=True)
class Stir:
    name: str
    # The kernel's option, without CONFIG_.
    needs: str
    # Shell, with an audit after each. One that fails has not done what it is for.
    scripts: tuple[str, ...]


STIRS = (
    Stir(
        "splits",
        "TRANSPARENT_HUGEPAGE",
        (
            """mounted huge=always; head -c 16M /dev/zero >split; before=$(count thp_split_page)
            echo 1 >/sys/kernel/debug/split_huge_pages; head -c 16M /dev/zero >whole
            test "$(count thp_split_page)" -gt "$before"
            """,
            "umount /tmp/stir",
        ),
    ),
    Stir(
        "compaction",
        "COMPACTION",
        (
            # It cannot fill holes that are on the per-CPU lists, so those are kept short.
            """lists=/proc/sys/vm/percpu_pagelist_high_fraction
            trap "echo $(cat $lists) >$lists" EXIT; echo 1000000 >$lists
            mounted size=64m; head -c 16M /dev/zero | tee holes >kept; rm holes
            before=$(count pgmigrate_success); echo 1 >/proc/sys/vm/compact_memory
            cd; umount /tmp/stir; test "$(count pgmigrate_success)" -gt "$before"
            """,
        ),
    ),
    Stir(
        "hugetlb",
        "HUGETLB_PAGE",
        (
            """cd /proc/sys/vm; hvo=hugetlb_optimize_vmemmap; test ! -e $hvo || echo 1 >$hvo
            echo 8 >nr_hugepages; test "$(cat nr_hugepages)" -gt 0
            """,
            "echo 0 >/proc/sys/vm/nr_hugepages",
        ),
    ),
    Stir(
        "memory hotplug",
        "MEMORY_HOTREMOVE",
        (
            """for block in /sys/devices/system/memory/memory[0-9]*; do
                if grep -qx Movable $block/valid_zones && echo offline >$block/state; then
                    echo online_movable >$block/state; exit
                fi
            done; exit 1
            """,
        ),
    ),
)
