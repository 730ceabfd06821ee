# SPDX-License-Identifier: GPL-2.0
"""The kernel tree's own test modules, built into the cache."""

import shutil
from pathlib import Path

from folio_storm import cache
from folio_storm.build import module
from folio_storm.loads import selftests

MODULES = {
    "hwpoison-inject": "mm/hwpoison-inject.c",
    "page_frag_test": f"{selftests.FOLDER}/page_frag/page_frag_test.c",
}


def tree_module(kernel, name):
    """Builds one of MODULES for `kernel`, whose config leaves it out."""
    file = kernel.source / MODULES[name]

    def fill(into):
        shutil.copy(file, into)
        Path(into, "Kbuild").write_text(f"obj-m := {name}.o\nccflags-y := -I{file.parent}\n")

    source = cache.once(cache.directory("selftests") / f"{name}-{cache.digest(str(file))}", fill)
    return module.build(kernel, source)
