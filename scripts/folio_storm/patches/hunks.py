# SPDX-License-Identifier: GPL-2.0
"""Finds the lines that a change adds and removes."""

import re
from dataclasses import dataclass, field

from .change import Change


@dataclass
class Touched:
    """The changes to one file. Line numbers are those of the patched file."""

    added: set[int] = field(default_factory=set)
    # For each line number, the lines that were removed just before it.
    removed: dict[int, list[str]] = field(default_factory=dict)


def touched(change: Change) -> dict[str, Touched]:
    """Returns the changes to each file that the patched tree still has."""
    files: dict[str, Touched] = {}
    file, number, left = Touched(), 0, 0
    for line in change.diff.decode(errors="replace").split("\n"):
        if left and line[:1] in "+- ":
            if line.startswith("-"):
                file.removed.setdefault(number, []).append(line[1:])
            else:
                if line.startswith("+"):
                    file.added.add(number)
                number += 1
            left -= 1 if line[:1] in ("+", "-") else 2
        elif hunk := re.match(r"@@ -\d+(?:,(\d+))? \+(\d+)(?:,(\d+))? @@", line):
            number, left = int(hunk[2]), int(hunk[1] or 1) + int(hunk[3] or 1)
        elif name := re.match(r'\+\+\+ (?:"?b/([^\t"]*)|/dev/null)', line):
            file = files.setdefault(name[1], Touched()) if name[1] else Touched()
    return files
