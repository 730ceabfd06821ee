# SPDX-License-Identifier: GPL-2.0
"""Compiles a file that is not built by itself through a *host*, a file that includes it."""

import posixpath
from collections.abc import Iterator, Sequence
from itertools import islice

from ..build import makefiles
from ..build.headers import Headers
from ..errors import CompileError
from .store import Made
from .units import Source, outline, own, unit

# Most of mm's headers can be included after these.
COMMON = ("include/linux/mm.h", "include/linux/pagemap.h", "mm/internal.h")
PUBLIC = ("include/", "arch/x86/include/")
EVERYWHERE = """
mm fs include kernel lib block io_uring ipc init net security crypto virt arch/x86 drivers sound
""".split()
# How many includers of a header are tried, and through how many levels of other headers.
MOST_HOSTS, DEEPEST = 3, 3


def scope(name: str) -> Sequence[str]:
    """Returns the directories whose files may use what the file `name` defines."""
    if name.startswith(PUBLIC):
        return EVERYWHERE
    parts = name.split("/")[:-1]
    return ["/".join(parts[: 3 if parts[:1] == ["drivers"] else 2 if parts[:1] != ["mm"] else 1])]


def includers(tree: Headers, name: str) -> list[str]:
    """Returns the files that may include `name`. Some may only mention it."""
    folder, base = posixpath.split(name)
    # An #include of a public header also names the header's directory.
    word = f"{posixpath.basename(folder)}/{base}" if name.startswith(PUBLIC) else base
    return [it for it in tree.mentioning([word], scope(name)) if it != name]


def _hosts(tree: Headers, name: str) -> Iterator[Source]:
    if name.startswith((*PUBLIC, "mm/")) and name.endswith(".h"):
        yield Source(COMMON)
        yield Source((*COMMON, name))
    # A C file that a Makefile names is compiled by itself or not at all.
    if name.endswith(".c") and makefiles.names(tree, name):
        return
    level = [name]
    for _ in range(DEEPEST):
        level = [found for it in level[:MOST_HOSTS] for found in includers(tree, it)]
        built = (source for it in level if it.endswith(".c") and (source := own(tree, it)))
        yield from islice(built, MOST_HOSTS)
        level = [it for it in level if not makefiles.builds(tree, it)]


def through_a_host(tree: Headers, name: str) -> tuple[Made, Made] | None:
    """Returns the unit and the outline of a header, or of a C file that another file includes."""
    for source in _hosts(tree, name):
        seen = outline(tree, source, [name])
        try:
            if name in seen.facts:
                return unit(tree, source, seen.facts[name]), seen
        except CompileError:
            # A header that was included directly above may lack its prerequisites, so try the next
            # host. Any other compile error is real.
            if source.files[-1] != name:
                raise
    return None
