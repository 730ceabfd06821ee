# SPDX-License-Identifier: GPL-2.0
"""The checkout's own files, without those that a build or a test run leaves in it."""

import os
from fnmatch import fnmatch
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent
# The patterns of .gitignore are all plain names, so the last component of each is enough.
_LINES = (TOP / ".gitignore").read_text().splitlines()
GENERATED = [".git", *(Path(it).name for it in _LINES if it and not it.startswith("#"))]


def _is_source(name):
    return not any(fnmatch(name, pattern) for pattern in GENERATED)


def files(*suffixes):
    """Returns the files whose names end in one of `suffixes`, or all files if none is given."""
    found = []
    for parent, children, names in os.walk(TOP):
        children[:] = filter(_is_source, children)
        wanted = (name for name in names if name.endswith(suffixes or "") and _is_source(name))
        found += (Path(parent, name) for name in wanted)
    return sorted(found)
