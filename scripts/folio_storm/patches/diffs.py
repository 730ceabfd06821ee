# SPDX-License-Identifier: GPL-2.0
"""Extracts unified diffs from text, and detects or repairs damage done by mail clients."""

import codecs
import os
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

HUNK = re.compile(rb"@@ -\d+(?:,(\d+))? \+\d+(?:,(\d+))? @@")
GIT_HEADER = re.compile(
    rb"(?:(?:old|new|deleted file|new file) mode|(?:copy|rename) (?:from|to)"
    rb"|(?:dis)?similarity index|index) "
)
BINARY = re.compile(rb"GIT binary patch$|(?:literal|delta) \d+$|[A-Za-z]\S{5,65}$|$")
NO_BREAK_SPACE = "\N{NO-BREAK SPACE}".encode()
CONTEXT_LINES = 3
USUAL_CAUSES = (
    "Either a mail client has wrapped long lines, or the diff was edited by hand. "
    "Get the original patch, or generate it again"
)
# The lines that diff, git and quilt put between the files of one diff.
BETWEEN_FILES = re.compile(
    rb"\s*$|diff |[Ii]ndex:? |={8,}$|Only in |Common subdirectories: |Submodule "
    rb"|(Binary f|F)iles .* differ$|File .* is a "
)
SCISSORS = re.compile(rb"(?m)^[-= \t]*(>8|8<|>%|%<)[-= \t]*(cut here[-= \t<>8]*)?\r?$")


class DamageError(ValueError):
    """The diff was altered after it was generated, and cannot be repaired."""


class File(NamedTuple):
    """The lines of a diff that concern one file. Each hunk starts with its @@ line."""

    head: list[bytes]
    hunks: list[list[bytes]]

    @property
    def text(self) -> bytes:
        return b"".join(line + b"\n" for part in (self.head, *self.hunks) for line in part)


def _shown(line: bytes) -> str:
    return repr(line.decode(errors="replace")[:60])


def _hunk(lines: deque[bytes]) -> list[bytes]:
    """Removes one hunk from the front of `lines`, and returns it with its context repaired.

    A wrong repair is harmless, because the context must still match the tree.
    """
    hunk = [lines.popleft()]
    if not (header := HUNK.match(hunk[0])):
        raise DamageError(f"{_shown(hunk[0])} is not a valid hunk header")
    old, new = (int(count or 1) for count in header.groups())
    while old or new or (lines and lines[0].startswith(b"\\ ")):
        if not lines or (lines[0] == b"-- " and old == new and not _continues(lines)):
            if old != new or old > CONTEXT_LINES:
                raise DamageError(f"the diff is cut short in the hunk {_shown(hunk[0])}")
            lines.appendleft(b"")  # Editors drop blank lines at the end.
        line = lines.popleft()
        if line.startswith(NO_BREAK_SPACE):
            line = line.replace(NO_BREAK_SPACE, b" ")
        elif line[:1] in (b"", b"\t"):
            line = b" " + line
        old, new = old - (line[:1] in b" -"), new - (line[:1] in b" +")
        if line[:1] not in b" +-\\" or min(old, new) < 0:
            raise DamageError(
                f"the line {_shown(line)} is not part of the hunk {_shown(hunk[0])}. {USUAL_CAUSES}"
            )
        hunk.append(line)
    return hunk


def _continues(lines: deque[bytes]) -> bool:
    """Returns whether the "-- " at the front of `lines` is a removed line, not a signature."""
    return len(lines) > 1 and lines[1][:1] in (b" ", b"+", b"-")


def _starts_file(lines: deque[bytes]) -> bool:
    return len(lines) > 1 and lines[0].startswith(b"--- ") and lines[1].startswith(b"+++ ")


def _file(lines: deque[bytes]) -> File:
    found = []
    if lines[0].startswith(b"diff --git "):
        found.append(lines.popleft())
        while lines and GIT_HEADER.match(lines[0]):
            found.append(lines.popleft())
        if lines and lines[0] == b"GIT binary patch":
            while lines and BINARY.match(lines[0]):
                found.append(lines.popleft())
            return File(found, [])
        if lines and lines[0].startswith(b"Binary files "):
            raise DamageError(
                f"the diff omits a binary file ({_shown(lines[0])}). Generate it with --binary"
            )
        if not _starts_file(lines):
            # Only a rename, a copy, a mode change or an empty file can have no hunks.
            if len(found) == 1 or found[1].startswith(b"index "):
                raise DamageError(f"the header {_shown(found[0])} is wrapped or cut short")
            return File(found, [])
    found += [lines.popleft(), lines.popleft()]
    if not lines:
        raise DamageError(f"the diff is cut short after {_shown(found[-1])}")
    hunks = [_hunk(lines)]
    while lines and lines[0].startswith(b"@@ -"):
        hunks.append(_hunk(lines))
    if lines and re.match(rb"\+|-(?!-|$)", lines[0]) and not SCISSORS.match(lines[0]):
        raise DamageError(
            f"the line {_shown(lines[0])} is past the end of its hunk, so the hunk's line counts "
            "are wrong. Generate the diff again"
        )
    return File(found, hunks)


def _parts(text: bytes) -> Iterator[tuple[bool, File]]:
    """Yields each file's part of the diffs in `text`, and whether it starts a new diff.

    A new diff starts after any prose. Indented diffs, such as interdiffs, are ignored here,
    although patch(1) would apply them.
    """
    if not (start := re.search(rb"(?m)^(diff --git |--- .*\n\+\+\+ )", text)):
        return
    if re.search(rb"(?m)^(diff --git|\+\+\+) .*\r$", text):
        text = re.sub(rb"(?<!\r)\r+\n", b"\n", text[start.start() :])
    else:
        text = text[start.start() :]
    lines, is_new = deque(text.removesuffix(b"\n").split(b"\n")), True
    while lines:
        if lines[0].startswith(b"diff --git ") or _starts_file(lines):
            yield is_new, _file(lines)
            is_new = False
        elif HUNK.match(line := lines.popleft()):
            raise DamageError(f"there is stray text before the hunk {_shown(line)}. {USUAL_CAUSES}")
        elif not is_new:
            is_new = not BETWEEN_FILES.match(line)


def files(diff: bytes) -> list[File]:
    return [file for _, file in _parts(diff)]


def separate(text: bytes) -> list[bytes]:
    """Returns the diffs in `text` without the prose, so that a reworded message rebuilds nothing.

    Prose between two files starts a new diff, because the second may have another author.
    """
    found: list[list[bytes]] = []
    for is_new, file in _parts(text):
        if is_new:
            found.append([])
        found[-1].append(file.text)
    return [b"".join(it) for it in found]


def extract(text: bytes) -> bytes:
    """Returns all the diffs in `text` joined together, or b"" if there is none."""
    return b"".join(separate(text))


def below_message(body: bytes) -> bytes:
    """Returns the part of a mail's body below its "---" line.

    The commit message above that line may quote a diff, which must not be applied.
    """
    divider = re.search(rb"(?m)^--- ?\r?$", body)
    if not divider or not re.search(rb"\n(\+\+\+|diff --git) ", body[divider.end() :]):
        return body
    above = body[: divider.start()]
    try:
        # If a signature or a sender follows a diff, the "---" belongs to a second, pasted mail.
        last = above.rfind(b"\n@@ ")
        if extract(above) and re.search(rb"(?m)^(-- ?\r?$|From: |.* wrote:\r?$)", above[last:]):
            return body
    except DamageError:
        # The "---" may be a line inside the hunk that it seems to cut short.
        if above.splitlines()[-1].startswith((b" ", b"+", b"-", b"@")):
            return body
    return body[divider.end() :]


def unquoted(name: bytes) -> str:
    """Decodes a file name, which git may have written as a quoted C string."""
    if re.fullmatch(rb'"([^"\\]|\\[0-3][0-7][0-7]|\\[abfnrtv"\\])*"', name):
        name = codecs.decode(name[1:-1], "unicode_escape").encode("latin-1")
    return os.fsdecode(name)


def names(diff: bytes) -> set[str]:
    """Returns every path that the diff's headers could mean, with prefixes such as a/ kept."""
    found = re.findall(rb"(?m)^(?:---|\+\+\+) ([^\t\n]+)", diff)
    found += [name.split()[0] for name in found if name.strip()]
    for pair in re.findall(rb"(?m)^diff --git (.*)", diff):
        found += [*pair.split(), pair[: len(pair) // 2]]
    moved = re.findall(rb"(?m)^(?:copy|rename) (?:from|to) (.*)", diff)
    return {*map(unquoted, found), *(f"a/{unquoted(name)}" for name in moved)} - {"/dev/null"}
