# SPDX-License-Identifier: GPL-2.0
"""Maps the paths in a diff to files of the tree, whatever prefixes the paths have."""

import os
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..errors import UsageError
from ..terminal import printable
from . import diffs

NONE = "/dev/null"
# The prefixes that git writes, including those of diff.mnemonicPrefix. No kernel tree has a
# top-level directory with such a name.
PREFIX = re.compile(r"[abciow12]/")
MOST_BYTES = {"name": 255, "path": 1024}


class Known(NamedTuple):
    """The tests for whether the tree has a file or a directory of a given name."""

    is_file: Callable[[str], bool]
    is_folder: Callable[[str], bool]


class Located(NamedTuple):
    """One file's part of a diff, rewritten for -p1.

    `old` and `new` differ only in a rename or a copy.
    """

    old: str
    new: str
    part: diffs.File
    creates: bool


def _check(name: str, spelled: str) -> str:
    """Returns `name` normalised, or raises UsageError. `spelled` is the path as the diff has it."""
    parts, shown = name.split("/"), printable(spelled[:200])
    if ".git" in name.lower().split("/"):
        raise UsageError(f"the path {shown} is in .git, which a patch must not change")
    if name.startswith("/") or ".." in parts or not name:
        raise UsageError(f"the path {shown} is outside the tree")
    if printable(name) != name and not _is_latin(name):
        raise UsageError(f"the path {shown} has control characters in it")
    sizes = {"name": max(len(os.fsencode(it)) for it in parts), "path": len(os.fsencode(name))}
    if any(sizes[it] > MOST_BYTES[it] for it in sizes):
        raise UsageError(f"the path {shown}... is too long for a file name")
    return "/".join(it for it in parts if it not in ("", "."))


def _is_latin(name: str) -> bool:
    """Returns whether the only unprintable characters of `name` are Latin-1 bytes."""
    return re.sub("[\udca0-\udcff]", "", name).isprintable()


def _tails(spelled: str) -> Iterator[str]:
    """Yields each suffix of a path that could be relative to the tree's top, longest first."""
    parts = [it for it in spelled.split("/") if it not in ("", ".")]
    first = len(parts) - parts[::-1].index("..") if ".." in parts else 0
    for start in range(first, len(parts)):
        yield _check("/".join(parts[start:]), spelled)


def _existing(spelled: str, known: Known) -> str | None:
    """Returns the file of the tree that the path `spelled` refers to, if there is one."""
    if PREFIX.match(spelled):
        name = _check(spelled[2:], spelled)
        return name if known.is_file(name) else None
    for name in _tails(spelled):
        if known.is_file(name):
            return name
        # This suffix starts at the tree's top. Stop, or tools/include/a.h would match include/a.h.
        if name.count("/") > 1 and known.is_folder("/".join(name.split("/")[:2])):
            break
    return None


def _absent(spelled: str, known: Known, tops: Sequence[str], is_bare: bool) -> str:
    """Returns the name in the tree for a path that matches no existing file.

    `tops` are the prefixes that the diff's other paths turned out to have. `is_bare` means that git
    wrote the path with no prefix.
    """
    if PREFIX.match(spelled):
        return _check(spelled[2:], spelled)
    for top in sorted(tops, key=len, reverse=True):
        if spelled.startswith(top) and (top or not spelled.startswith("/")):
            return _check(spelled.removeprefix(top), spelled)
    if is_bare:
        return _check(spelled, spelled)
    tails = [it for it in _tails(spelled) if "/" in it]
    for depth in (2, 1):
        for name in tails:
            is_sure = depth == 2 or not spelled.startswith("/")
            if is_sure and known.is_folder("/".join(name.split("/")[:-1][:depth])):
                return name
    if spelled.startswith(("/", "../")):
        return _check(spelled, spelled)
    return _check(posixpath.normpath(spelled).split("/", 1)[-1], spelled)


def _field(part: diffs.File, start: bytes) -> bytes | None:
    return next((it.removeprefix(start) for it in part.head if it.startswith(start)), None)


def _spellings(part: diffs.File) -> list[str]:
    """Returns the file's names as the diff's headers give them, the new name first."""
    found = []
    for line in filter(None, (_field(part, b"+++ "), _field(part, b"--- "))):
        name = line.partition(b"\t")[0].strip()
        # Pasting may have turned the tab before the date into spaces.
        found.append(re.sub(rb" +(\d{4}-\d\d-\d\d|\w{3} \w{3} [ \d]\d) \d\d:.*", b"", name))
    if not found and (pair := _field(part, b"diff --git ")):
        found = [pair[len(pair) // 2 + 1 :]]
    names = [it for it in map(diffs.unquoted, found) if it != NONE]
    if not names:
        raise UsageError("a diff's header names no file")
    # A path may contain ".." only in a diff between two trees, where the two names differ.
    if len(set(names)) == 1 and ".." in names[0].split("/"):
        _check(names[0], names[0])
    return names


def _quoted(name: str) -> bytes:
    raw = os.fsencode(name)
    if re.fullmatch(rb"[\w/.+,=@~-]+", raw):
        return raw
    return b'"%s"' % re.sub(rb'[^ -~]|["\\]', lambda it: b"\\%03o" % it[0][0], raw)


def _respelled(part: diffs.File, old: str, new: str) -> Located:
    sides = {b"--- ": _quoted(f"a/{old}"), b"+++ ": _quoted(f"b/{new}")}
    head = []
    for line in part.head:
        if line.startswith(b"diff --git "):
            line = b"diff --git " + b" ".join(sides.values())
        elif line[:4] in sides and not line[4:].startswith(NONE.encode()):
            # Keep the date, because `diff -N` marks a missing file with a date in 1970.
            line = line[:4] + sides[line[:4]] + b"".join(line.partition(b"\t")[1:])
        head.append(line)
    creates = _field(part, b"new file mode") is not None or any(
        it[0].startswith(b"@@ -0,0 ") for it in part.hunks
    )
    return Located(old, new, diffs.File(head, part.hunks), creates)


def locate(diff: bytes, known: Known) -> list[Located]:
    """Splits a diff by file, and rewrites each part for -p1.

    Raises UsageError for a path that is not allowed in a source tree.
    """
    parts = diffs.files(diff)
    found: dict[int, tuple[str, str]] = {}
    tops = []
    for index, part in enumerate(parts):
        # git writes the paths of a rename or a copy without any prefix.
        moved = re.findall(rb"(?m)^(?:copy|rename) (?:from|to) (.*)", b"\n".join(part.head))
        if len(moved) == 2:
            old, new = (_check(name, name) for name in map(diffs.unquoted, moved))
            found[index] = old, new
            continue
        for spelled in _spellings(part):
            if _field(part, f"--- {NONE}".encode()) is None and (name := _existing(spelled, known)):
                found.setdefault(index, (name, name))
                tops.append(spelled.removesuffix(name))
    for index, part in enumerate(parts):
        if index not in found:
            is_bare = bool(re.fullmatch(rb"diff --git (.+) \1", part.head[0]))
            name = _absent(_spellings(part)[0], known, tops, is_bare)
            found[index] = name, name
    return [_respelled(part, *found[index]) for index, part in enumerate(parts)]
