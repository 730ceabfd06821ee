# SPDX-License-Identifier: GPL-2.0
"""The table of the loads and of what each needs. scripts/loads implements their steps."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..errors import unknown

# Swap and the disks are RAM disks.
DISKS = "brd.rd_size=65536"
# Memory can go offline only if nothing unmovable is in it.
MOVABLE = "movablecore=55%"
BOOT_WORDS = (DISKS, MOVABLE)


@dataclass(frozen=True)
class Audit:
    """A check that no dead page can be referenced, made after a load that creates dead pages."""

    name: str
    # An audit follows each of these shell scripts. The first leaves the load's kind of page in
    # place, and the next frees it.
    scripts: tuple[str, ...] = (":",)


@dataclass(frozen=True)
class Load:
    name: str
    about: str
    # The Kconfig option that the load needs, without CONFIG_.
    needs: str
    # The prefixes of the paths of the source files that the load exercises.
    files: str
    audit: Audit | None = None

    def aims_at(self, file: str) -> bool:
        return file.startswith(tuple(self.files.split()))


HOTPLUG = Load(
    "hotplug",
    "taking memory offline and online",
    "MEMORY_HOTREMOVE",
    "mm/memory_hotplug mm/page_isolation",
    Audit("memory hotplug"),
)
LOADS = (
    Load(
        "fork", "fork, copy on write and mremap()", "MMU", "mm/memory.c mm/rmap mm/mremap kernel/"
    ),
    Load("tmpfs", "tmpfs, with small and huge folios", "TMPFS", "mm/shmem mm/truncate fs/splice"),
    Load(
        "disk",
        "ext2, ext4 and a block device, with small and large folios",
        "BLK_DEV_RAM",
        "mm/filemap mm/readahead mm/truncate mm/page-writeback fs/ block/",
    ),
    Load(
        "gup",
        "references and pins by O_DIRECT, vmsplice() and process_vm_readv()",
        "MMU",
        "mm/gup mm/process_vm block/ fs/splice fs/pipe lib/iov_iter kernel/futex",
    ),
    Load("swap", "swapping out and in, and swapoff", "SWAP", "mm/swap mm/page_io mm/vmscan"),
    Load(
        "reclaim",
        "reclaim, MADV_FREE, mlock() and idle tracking",
        "SWAP",
        "mm/vmscan mm/madvise mm/mlock mm/folio mm/page_idle",
    ),
    Load("memcg", "charges that fail at a cgroup's limit", "MEMCG", "mm/memcontrol"),
    Load(
        "split",
        "splitting large folios",
        "TRANSPARENT_HUGEPAGE",
        "mm/huge_memory mm/madvise",
        Audit(
            "splits", ("head -c 16M /dev/zero >/run/loads/huge/whole", "rm /run/loads/huge/whole")
        ),
    ),
    Load("collapse", "collapsing small folios", "TRANSPARENT_HUGEPAGE", "mm/khugepaged"),
    Load("compaction", "compaction", "COMPACTION", "mm/compaction", Audit("compaction")),
    Load("migration", "migration between two nodes", "NUMA", "mm/migrate mm/mempolicy"),
    Load("ksm", "merging and unmerging by KSM", "KSM", "mm/ksm"),
    Load("userfaultfd", "userfaultfd's copies and moves", "USERFAULTFD", "mm/userfaultfd"),
    Load(
        "hugetlb",
        "hugetlb, with shared page tables",
        "HUGETLB_PAGE",
        "mm/hugetlb fs/hugetlbfs",
        Audit(
            "hugetlb",
            (
                "cd /proc/sys/vm; echo 8 >nr_hugepages; test $(cat nr_hugepages) -gt 0",
                "echo 0 >/proc/sys/vm/nr_hugepages",
            ),
        ),
    ),
    Load("memfd", "memfd seals and secret memory", "MEMFD_CREATE", "mm/memfd mm/secretmem"),
    Load("soft_offline", "soft offline and memory failure", "HWPOISON_INJECT", "mm/memory-failure"),
    HOTPLUG,
)
SELFTESTS = Load("selftests", "the kernel's own mm selftests", "TRANSPARENT_HUGEPAGE", "")
# A suite is a set of other people's test programs. It takes minutes, so it runs only if named.
SUITES = (SELFTESTS, Load("stress-ng", "stress-ng's memory stressors", "MMU", ""))


def named(names: Iterable[str]) -> list[Load]:
    known = {it.name.replace("-", "_"): it for it in (*LOADS, *SUITES)}
    chosen = []
    for name in names:
        if not (load := known.get(name.lower().replace("-", "_"))):
            raise unknown("load", name, [it.name for it in known.values()])
        chosen.append(load)
    return list(dict.fromkeys(chosen))


def aimed_first(loads: Iterable[Load], files: Iterable[str]) -> list[Load]:
    """Sorts the loads so that those which exercise one of the changed `files` come first."""
    changed = list(files)
    return sorted(loads, key=lambda it: not any(map(it.aims_at, changed)))
