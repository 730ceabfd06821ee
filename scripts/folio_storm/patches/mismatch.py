# SPDX-License-Identifier: GPL-2.0
"""Explains which hunks of a diff do not match a tree, and shows what the tree has instead."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence

from .locations import Located
from .trees import Files

MOST_CAUSES = 6
MOST_LINES = 30


def _side(hunk: Sequence[bytes], marks: bytes) -> list[bytes]:
    return [line[1:] for line in hunk[1:] if line[:1] in marks]


def _holds(text: bytes, lines: Sequence[bytes]) -> bool:
    return b"\n".join([b"", *lines, b""]) in b"\n" + text + b"\n"


def _comparison(name: str, wanted: Sequence[bytes], text: bytes, line: int) -> list[str]:
    """Returns a diff between the `wanted` lines and the place in `text` that is most like them."""
    lines, offsets = text.split(b"\n"), dict(zip(wanted, range(len(wanted)), strict=True))
    votes = Counter(
        number - offsets[it]
        for number, it in enumerate(lines)
        if it in offsets and it.strip(b"{} \t")
    )
    start = max(0, min(votes, key=lambda it: (-votes[it], abs(it - line)), default=line - 1))
    expected, actual = (
        [it.decode(errors="replace")[:200] for it in side]
        for side in (
            wanted[: 10 * MOST_LINES],
            lines[start : start + len(wanted)][: 10 * MOST_LINES],
        )
    )
    shown = [
        it for it in list(difflib.unified_diff(expected, actual))[2:] if not it.startswith("@@")
    ]
    title = (
        f"The patch expects the lines marked -, but {name} has the lines marked +, starting at "
        f"line {start + 1}:"
    )
    return [title, *(f"  {it}" for it in shown[:MOST_LINES])]


def explain(parts: Sequence[Located], files: Files) -> tuple[str, list[str]]:
    """Returns a clause that names each failing hunk, and lines that show the first mismatch."""
    causes, shown = [], list[str]()
    for part in parts:
        file = files.get(part.old)
        if part.creates or not file:
            if part.creates == bool(file):
                causes.append(
                    f"{part.old} already exists" if file else f"there is no file {part.old}"
                )
            continue
        for number, hunk in enumerate(part.part.hunks, 1):
            if _holds(file.data, wanted := _side(hunk, b" -")):
                continue
            line = int(re.findall(rb"\d+", hunk[0])[0])
            where = f"hunk #{number} of {part.old}, at line {line},"
            if _holds(file.data, _side(hunk, b" +")):
                causes.append(f"{where} is already in the tree")
            else:
                causes.append(f"{where} does not match")
                shown = shown or _comparison(part.old, wanted, file.data, line)
    if len(causes) > MOST_CAUSES:
        causes[MOST_CAUSES:] = [f"and {len(causes) - MOST_CAUSES} more"]
    return "; ".join(causes), shown
