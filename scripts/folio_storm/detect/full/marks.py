# SPDX-License-Identifier: GPL-2.0
"""Which of a patch's uses of the refcount run in the booted kernel.

A further patch makes each such statement print a line the first time that it is reached. Every
line keeps its number. (gcov would do, but with clang it does not boot on User-Mode Linux.)
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...build import hunks
from ...build.change import Change
from .. import coverage
from ..coverage import Line

RAN = "folio-storm ran"
CONDITION = re.compile(r"\s*(\}\s*)?(else\s+)?(if|while|switch)\s*\(")


def _start(code: Sequence[str], index: int) -> tuple[int, str]:
    """The index at which that line's statement starts, and the code that comes before it."""
    while True:
        above = [
            n for n in range(index) if code[n].strip() and not code[n].lstrip().startswith("#")
        ]
        before = code[above[-1]].strip()
        body = "".join(code[n] for n in above).rpartition("{")[2]
        if body.count("(") <= body.count(")") and re.search(r"([;{}:)]|\belse|\bdo)$", before):
            return index, before
        index = above[-1]


def _insertion(code: Sequence[str], number: int, added: bool) -> tuple[int, int, str] | None:
    """The line's index, the column and a template. None where there is no safe place."""
    if any(it.endswith("\\") for it in code[number - 2 : number]) or "{" not in "".join(
        code[: number - 1]
    ):
        return None
    index, before = _start(code, number - 1)
    if added and (condition := CONDITION.match(code[index])):
        return index, condition.end(), "%s, "
    if re.match(r"\s*(#|else\b|case\b|\w+:|$)" + r"|\s*\}" * added, code[index]):
        return None
    return index, 0, "%s; " if before[-1] in ";{}:" else "if (%s, 0) {} else "


def _marked(change: Change, name: str, numbers: Sequence[int]) -> Iterator[str]:
    text, added = change.text(name), hunks.touched(change)[name].added
    old, code = text.split("\n"), coverage.code_of(text)
    places: dict[tuple[int, int, str], list[str]] = {}
    for number in numbers:
        if place := _insertion(code, number, number in added):
            places.setdefault(place, []).append(str(number))
    new = list(old)
    for (index, column, template), lines in sorted(places.items(), reverse=True):
        if (
            old[index][:column] == code[index][:column]
            and "*/" not in old[index].partition("/*")[0]
        ):
            mark = template % f'pr_info_once("{RAN} {name}:{",".join(lines)}\\n")'
            new[index] = new[index][:column] + mark + new[index][column:]
    return difflib.unified_diff(old[:-1], new[:-1], f"a/{name}", f"b/{name}", lineterm="")


def patch(change: Change, lines: Sequence[Line]) -> str:
    """For the uses that have not run yet. It is empty if there is none."""
    files: dict[str, list[int]] = {}
    for line in lines:
        # A mark says that a statement was reached, and not which of its sides was taken.
        unseen = line.uses_refcount and not line.ran and not line.partly
        if unseen and line.file.endswith((".c", ".h")):
            files.setdefault(line.file, []).append(line.number)
    return "".join(f"{it}\n" for name in files for it in _marked(change, name, files[name]))


def credit(lines: Sequence[Line], console: str) -> list[Line]:
    """With those that the console names as having run."""
    found = re.findall(rf"{RAN} (\S+):([\d,]+)", console)
    ran = {(name, int(number)) for name, numbers in found for number in numbers.split(",")}
    return [replace(it, ran=True, needs=()) if (it.file, it.number) in ran else it for it in lines]
