# SPDX-License-Identifier: GPL-2.0
"""Splits the output of `git log -p` or `git show`, which may list the newest commit first."""

import re
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from itertools import pairwise

from . import diffs

COMMIT = re.compile(rb"(?m)^commit [0-9a-f]{7,64}\b.*\n(?=[A-Za-z]+:? )")


def _blobs(commit: bytes) -> tuple[set[bytes], set[bytes]]:
    """Returns the blob ids of the files before the commit, and those after it."""
    pairs = re.findall(rb"(?m)^index ([0-9a-f]{7})\w*\.\.([0-9a-f]{7})", commit)
    old, new = ({it[side] for it in pairs} - {b"0" * 7} for side in (0, 1))
    return old, new


def _date(commit: bytes) -> float | None:
    for text in re.findall(rb"(?m)^(?:Commit)?Date: +(.*?)\r?$", commit)[:1]:
        for parse in (parsedate_to_datetime, datetime.fromisoformat):
            with suppress(ValueError, OverflowError):
                return parse(text.decode()).timestamp()
    return None


def _by_blobs(commits: list[bytes]) -> set[bool]:
    """Returns the evidence of the blob ids: True for newest first, and False for oldest first."""
    signs, made, needed = set(), set[bytes](), set[bytes]()
    for old, new in map(_blobs, commits):
        if old & made:
            signs.add(False)
        if new & needed:
            signs.add(True)
        made, needed = made | new, needed | old
    return signs


def _by_dates(commits: list[bytes]) -> set[bool]:
    """Returns the evidence of the dates: True for newest first, and False for oldest first."""
    dates = filter(None, map(_date, commits))
    return {first > second for first, second in pairwise(dates) if first != second}


def oldest_first(text: bytes) -> tuple[list[tuple[str, bytes]], bool]:
    """Returns the title and text of each commit with a diff, and whether their order is certain."""
    starts = [it.start() for it in COMMIT.finditer(text)]
    commits = [text[start:end] for start, end in pairwise([*starts, len(text)])]
    commits = [it for it in commits if re.search(rb"(?m)^(diff |\+\+\+ )", it)]
    # A rebase can leave the dates out of order, so they count only if the blob ids do not decide.
    signs = next((it for it in (_by_blobs(commits), _by_dates(commits)) if len(it) == 1), None)
    names = [name for it in commits for name in diffs.names(it)]
    titles = (re.findall(rb"(?m)^    (\S.*?)\r?$", it)[:1] for it in commits)
    found = [
        (b"".join(a).decode(errors="replace"), b) for a, b in zip(titles, commits, strict=True)
    ]
    is_certain = bool(signs) or len(names) == len(set(names))
    return found if signs == {False} else found[::-1], is_certain
