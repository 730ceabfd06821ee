# SPDX-License-Identifier: GPL-2.0
"""Builds the mm selftests of a kernel tree into the cache."""

import shutil
from pathlib import Path

from .. import cache
from ..sandbox import Box
from ..setup import apt, toolchain
from ..steps import step

FOLDER = "tools/testing/selftests/mm"
# The guest's memory in MiB. khugepaged faults in 512 huge pages at once, and needs every one.
MEMORY = 2048
# mkdirty and ksm_functional_tests write to read-only mappings through /proc/self/mem. By default
# the kernel allows that only to a debugger.
FORCED_WRITES = "proc_mem.force_override=always"
# cow takes long-term pins of hugetlb folios, which fail if the pool lies in the movable zone. This
# parameter overrides the earlier one that creates the zone.
NO_MOVABLE = "movablecore=0"

# The arguments are those of run_vmtests.sh, except that the stress runs are shorter.
COMMANDS = (
    "hugetlb-mmap",
    "hugetlb-shm",
    "hugetlb-madvise",
    "hugetlb_dio",
    "hugetlb_madv_vs_map",
    "thuge-gen",
    "map_fixed_noreplace",
    "map_populate",
    "droppable",
    "gup_test -u -n 1",
    "gup_test -u -n -1",
    "gup_test -a -n 1",
    "gup_test -a -n -1",
    "gup_test -ct -F 0x1 0 19 0x1000",
    "gup_longterm",
    "compaction_test",
    "mlock-random-test",
    "mlock2-tests",
    "mrelease_test",
    "mremap_dontunmap",
    "mseal_test",
    "guard-regions",
    "madv_populate",
    "process_madv",
    "merge",
    "cow",
    "khugepaged",
    "khugepaged all:shmem",
    "khugepaged -s 4 all:shmem",
    "khugepaged -c 4 mthp_khugepaged:anon",
    "prctl_thp_disable",
    "split_huge_page_test",
    "transhuge-stress -d 5",
    "mkdirty",
    "mdwe_test",
    # These come last, because they poison pages.
    "memory-failure",
    "hugetlb-soft-offline",
    "hugetlb-read-hwpoison",
)
# The size of the hugetlb pool, for the programs that do not set it themselves.
HUGE_PAGES = {"hugetlb-read-hwpoison": 16}
# These need what only the tracker's kernel and guest have: userfaultfd, KSM and two nodes.
TRACKED_COMMANDS = (
    "uffd-unit-tests",
    "uffd-wp-mremap",
    "uffd-stress anon 8 2",
    "uffd-stress shmem 8 2",
    "ksm_functional_tests",
    "memfd_secret",
    "rmap",
)
PROGRAMS = sorted({command.split()[0] for command in (*COMMANDS, *TRACKED_COMMANDS)})

# These edits fix the places where khugepaged.c races with the daemon that it tests.
KHUGEPAGED_EDITS = (
    # A case that expects no collapse goes on to prepare the same range for one. The daemon would
    # collapse it as soon as it qualifies, before the case has checked what it prepared.
    (
        "\treturn timeout == -1;\n",
        "\tif (is_anon(ops))\n\t\tmadvise(p, len, MADV_NOHUGEPAGE);\n\n\treturn timeout == -1;\n",
    ),
    # The test waits for the daemon's scan, which can take much longer in an emulated guest.
    ("int timeout = 6; /* 3 seconds */", "int timeout = 120;"),
)


def _edit_khugepaged(file: Path) -> None:
    """Applies each edit that fits. Another version of the test may have different text."""
    text = file.read_text()
    for old, new in KHUGEPAGED_EDITS:
        if text.count(old) == 1:
            text = text.replace(old, new)
    file.write_text(text)


def build(tree: Path) -> Path:
    """Builds those of PROGRAMS that the tree has, and returns their directory."""

    def fill(into: Path) -> None:
        apt.install(["libcap-dev", "libnuma-dev"])
        env, make = toolchain.environment(), ["make", toolchain.jobs()]
        # The selftests' Makefile writes beside the sources, and finds headers by relative paths.
        copy, box = into / "linux", Box(writes=[into], reads=[tree])
        copy.mkdir()
        parts = [tree / name for name in ("include", "mm", "tools")]
        step("copying the selftests", ["cp", "--archive", "--reflink=auto", *parts, copy])
        _edit_khugepaged(copy / FOLDER / "khugepaged.c")
        headers = [*make, "-C", str(tree), f"O={into}/headers", "headers"]
        box.step("exporting the headers", headers, env=env)
        variables = [f"OUTPUT={into}", f"KHDR_INCLUDES=-isystem {into}/headers/usr/include"]
        targets = [str(into / it) for it in PROGRAMS if (copy / FOLDER / f"{it}.c").exists()]
        programs = [*make, "-C", str(copy / FOLDER), *variables, *targets]
        box.step("building the mm selftests", programs, env=env)
        shutil.rmtree(copy)
        shutil.rmtree(into / "headers")

    key = cache.digest(str(tree), PROGRAMS, KHUGEPAGED_EDITS)
    return cache.once(cache.directory("tools") / f"selftests-{key}", fill)
