# SPDX-License-Identifier: GPL-2.0
"""Finding the unified diff in a text, and what a mailer has done to it."""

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
# What diff, git and quilt put between the files of one diff.
BETWEEN_FILES = re.compile(
    rb"\s*$|diff |[Ii]ndex:? |={8,}$|Only in |Common subdirectories: |Submodule "
    rb"|(Binary f|F)iles .* differ$|File .* is a "
)
SCISSORS = re.compile(rb"(?m)^[-= \t]*(>8|8<|>%|%<)[-= \t]*(cut here[-= \t<>8]*)?\r?$")


class DamageError(ValueError):
    """The diff cannot be what its author made."""


class File(NamedTuple):
    """The part of a diff that is about one file, as lines. Each hunk starts with its @@ line."""

    head: list[bytes]
    hunks: list[list[bytes]]

    @property
    def text(self) -> bytes:
        return b"".join(line + b"\n" for part in (self.head, *self.hunks) for line in part)


def _shown(line: bytes) -> str:
    return repr(line.decode(errors="replace")[:60])


def _hunk(lines: deque[bytes]) -> list[bytes]:
    """Context may be repaired freely, since it has to match the tree before it counts."""
    hunk = [lines.popleft()]
    if not (header := HUNK.match(hunk[0])):
        raise DamageError(f"{_shown(hunk[0])} is not the head of a hunk")
    old, new = (int(count or 1) for count in header.groups())
    while old or new or (lines and lines[0].startswith(b"\\ ")):
        if not lines or (lines[0] == b"-- " and old == new and not _continues(lines)):
            if old != new or old > CONTEXT_LINES:
                raise DamageError(f"it is cut short in the hunk {_shown(hunk[0])}")
            lines.appendleft(b"")  # Editors drop blank lines at the end.
        line = lines.popleft()
        if line.startswith(NO_BREAK_SPACE):
            line = line.replace(NO_BREAK_SPACE, b" ")
        elif line[:1] in (b"", b"\t"):
            line = b" " + line
        old, new = old - (line[:1] in b" -"), new - (line[:1] in b" +")
        if line[:1] not in b" +-\\" or min(old, new) < 0:
            raise DamageError(
                f"{_shown(line)} does not fit the hunk {_shown(hunk[0])}: "
                "a mailer has wrapped long lines, or the diff was edited by hand"
            )
        hunk.append(line)
    return hunk


def _continues(lines: deque[bytes]) -> bool:
    """Whether the "-- " that `lines` start with removes a line, and is not a signature's mark."""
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
            raise DamageError(f"{_shown(lines[0])}: make the diff with --binary")
        if not _starts_file(lines):
            # Only a change of name or mode, or an empty file, has no hunks.
            if len(found) == 1 or found[1].startswith(b"index "):
                raise DamageError(f"{_shown(found[0])} is wrapped, or cut short")
            return File(found, [])
    found += [lines.popleft(), lines.popleft()]
    if not lines:
        raise DamageError(f"it is cut short after {_shown(found[-1])}")
    hunks = [_hunk(lines)]
    while lines and lines[0].startswith(b"@@ -"):
        hunks.append(_hunk(lines))
    if lines and re.match(rb"\+|-(?!-|$)", lines[0]) and not SCISSORS.match(lines[0]):
        raise DamageError(f"{_shown(lines[0])} is past the end of its hunk, whose counts are wrong")
    return File(found, hunks)


def _parts(text: bytes) -> Iterator[tuple[bool, File]]:
    """Each file, and whether someone's words have come before it since the last.

    patch(1) would also apply an indented one, such as an interdiff.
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
            raise DamageError(
                f"something has come between the hunk {_shown(line)} and the one before: "
                "a mailer has wrapped long lines, or the diff was edited by hand"
            )
        elif not is_new:
            is_new = not BETWEEN_FILES.match(line)


def files(diff: bytes) -> list[File]:
    return [file for _, file in _parts(diff)]


def separate(text: bytes) -> list[bytes]:
    """The diffs alone, so that rewording a message rebuilds nothing.

    Words between two files start another diff, which may be somebody else's.
    """
    found: list[list[bytes]] = []
    for is_new, file in _parts(text):
        if is_new:
            found.append([])
        found[-1].append(file.text)
    return [b"".join(it) for it in found]


def extract(text: bytes) -> bytes:
    """All the diffs as one. Empty if there is none."""
    return b"".join(separate(text))


def below_message(body: bytes) -> bytes:
    """Of a mail. Above its line of three dashes is the commit message, which may quote a diff."""
    divider = re.search(rb"(?m)^--- ?\r?$", body)
    if not divider or not re.search(rb"\n(\+\+\+|diff --git) ", body[divider.end() :]):
        return body
    above = body[: divider.start()]
    try:
        # After a signature or a sender, the dashes are those of another mail that was pasted here.
        last = above.rfind(b"\n@@ ")
        if extract(above) and re.search(rb"(?m)^(-- ?\r?$|From: |.* wrote:\r?$)", above[last:]):
            return body
    except DamageError:
        # The dashes may be a line of the hunk that they seem to cut short.
        if above.splitlines()[-1].startswith((b" ", b"+", b"-", b"@")):
            return body
    return body[divider.end() :]


def unquoted(name: bytes) -> str:
    if re.fullmatch(rb'"([^"\\]|\\[0-3][0-7][0-7]|\\[abfnrtv"\\])*"', name):
        name = codecs.decode(name[1:-1], "unicode_escape").encode("latin-1")
    return os.fsdecode(name)


def names(diff: bytes) -> set[str]:
    """Every path that the headers may mean, with its first directory still on."""
    found = re.findall(rb"(?m)^(?:---|\+\+\+) ([^\t\n]+)", diff)
    found += [name.split()[0] for name in found if name.strip()]
    for pair in re.findall(rb"(?m)^diff --git (.*)", diff):
        found += [*pair.split(), pair[: len(pair) // 2]]
    moved = re.findall(rb"(?m)^(?:copy|rename) (?:from|to) (.*)", diff)
    return {*map(unquoted, found), *(f"a/{unquoted(name)}" for name in moved)} - {"/dev/null"}
