# SPDX-License-Identifier: GPL-2.0
"""Parses a mail's subject: its tags, revision and part number, and whether it is a reply."""

import re
from dataclasses import dataclass

# "Re:" and its translations. Before a [PATCH] tag, any word with a colon also marks a reply, unless
# it matches FORWARD.
REPLY = re.compile(r"(?i)(re|aw|antw|odp|回复|答复)(\[\d+\]|\^\d+)?\s*[:\uff1a]")
FORWARD = re.compile(r"(?i)\b(fwd?|wg|tr|external|ext|subject)\s*:")
TAG = re.compile(r"\[[^][]*\]")
PATCH_TAG = re.compile(r"(?i)\[[^][]*(patch|\brfc|\bresend|\d/\d)[^][]*\]")
REVISION = re.compile(
    r"(?i)(?:\b|(?<=patch)|(?<=rfc)|_)(?:v|ver|version|rev|take|try)[ .]?"
    r"(\d{1,4})((?:\.\d{1,4})*)([a-z])?(?![a-z\d]|\.\w)"
)
PART = re.compile(r"(?<![\w.])(\d{1,6}(?:\.\d+)?) ?(?:/|of) ?(\d{1,6})\b(?!\.)")
MOST_CHARACTERS = 500


@dataclass(frozen=True)
class Subject:
    text: str = ""
    title: str = ""
    tagged: bool = False
    reply: bool = False
    rfc: bool = False
    resend: bool = False
    # The revision in the tags, or () if there is none. Both v3.1 and v3a are (3, 1).
    named_revision: tuple[int, ...] = ()
    # The mail is part `number` of `total`. A part such as 1.5 goes between parts 1 and 2.
    number: float = 1
    total: int = 1
    # The remaining words in the tags that contain a digit, such as a stable series or an unusual
    # form of revision.
    unparsed: frozenset[str] = frozenset()

    @property
    def revision(self) -> tuple[int, ...]:
        return self.named_revision or (1,)


def _revision(found: re.Match[str]) -> tuple[int, ...]:
    numbers = [int(found[1]), *map(int, found[2].split(".")[1:])]
    if found[3]:
        numbers.append(ord(found[3].lower()) - ord("a") + 1)
    while numbers[1:] and not numbers[-1]:
        numbers.pop()
    return tuple(numbers)


def parse(text: str, is_threaded: bool) -> Subject:
    text = text[:MOST_CHARACTERS]
    tag = PATCH_TAG.search(text)
    before = FORWARD.sub("", TAG.sub("", text[: tag.start()] if tag else "")).strip()
    if before and not REPLY.match(before) and re.search(r"(?i)\bwas\b", before):
        tag = None  # "New topic (was: [PATCH] ...)" only mentions the patch.
    rest = text[tag.start() :] if tag else text
    tags, title = re.findall(r"((?:\s*\[[^][]*\])*)\s*(.*)", rest)[0]
    if last := re.search(r"(?i)\s*[(\[](v\d+(\.\d+)?)[)\]]$", title):
        tags, title = f"{tags} {last[1]}", title[: last.start()]
    part = PART.search(tags)
    words = tags.replace(part[0], " ") if part else tags
    # In "v6.12 v2", the word with a dot is the Linux version and not the revision.
    revision = min(REVISION.finditer(words), key=lambda it: bool(it[2]), default=None)
    words = words.replace(revision[0], " ") if revision else words
    reply = bool(re.search(r"\w.*[:\uff1a]", before)) if tag else False
    return Subject(
        text,
        title=title.lower().rstrip("."),
        tagged=bool(tag),
        reply=reply or bool(REPLY.match(title) and (is_threaded or not tag)),
        rfc="rfc" in tags.lower(),
        resend=bool(re.search(r"(?i)resen[dt]|repost", tags)),
        named_revision=_revision(revision) if revision else (),
        number=float(part[1]) if part else 1,
        total=int(part[2]) if part else 1,
        unparsed=frozenset(
            it for it in re.split(r"[][,\s]+", words.lower()) if re.search(r"\d", it)
        ),
    )
