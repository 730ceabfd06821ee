# SPDX-License-Identifier: GPL-2.0
"""Finds what a patch changes outside C files: Kconfig, Makefiles and code in other languages."""

import posixpath
import re
from collections.abc import Iterable, Iterator

from ..build import makefiles
from ..build.headers import Headers

# The files that contribute no code to a kernel.
NO_CODE = re.compile(
    r"(Documentation|tools|LICENSES|arch/\w+/(configs|boot/dts))/.*|scripts/(?!Makefile|Kbuild).*"
    r"|(.*/)?(MAINTAINERS|CREDITS|COPYING|README[^/]*|TODO|\.[^/]*|[^/]*\.(rst|txt|md|yaml|config))"
)
MOST_NAMED = 3


def is_c(name: str) -> bool:
    return name.endswith((".c", ".h")) and not NO_CODE.fullmatch(name)


def _listed(names: Iterable[str]) -> str:
    names = sorted(names)
    return ", ".join(names[:MOST_NAMED]) + (" and more" if len(names) > MOST_NAMED else "")


def _kconfig(before: Headers, after: Headers) -> str | None:
    """Report changed defaults. An added or removed option matters only through changed code."""
    both = before.config.keys() & after.config.keys()
    if turned := {it for it in both if before.config[it] != after.config[it]}:
        return f"it changes the default of {_listed(turned)}, which code anywhere may depend on"
    return None


def _makefile(before: Headers, after: Headers, name: str) -> str | None:
    old, new = (makefiles.folder(it, posixpath.dirname(name)) for it in (before, after))
    both = old.sources & new.sources
    flags = [(it.flags, it.inherited, [(it.own or {}).get(s) for s in both]) for it in (old, new)]
    if flags[0] != flags[1] or before.kernel_flags != after.kernel_flags:
        return "it changes compiler flags, whose effect cannot be judged"
    if moved := {it for it in old.sources ^ new.sources if before.has(it) and after.has(it)}:
        return f"it changes whether {_listed(moved)} is built"
    return None


def gaps(before: Headers, after: Headers, names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each file whose change has an effect that no judge can follow, with the reason."""
    for name in names:
        base = posixpath.basename(name)
        if is_c(name) or NO_CODE.fullmatch(name):
            continue
        if base.startswith("Kconfig"):
            reason = _kconfig(before, after)
        elif base in ("Makefile", "Kbuild"):
            reason = _makefile(before, after, name)
        else:
            reason = "it is not a C file, and only C can be judged"
        if reason:
            yield name, reason
