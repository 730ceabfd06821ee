# SPDX-License-Identifier: GPL-2.0
"""Mails, and what their subjects say that they are."""

import email
import email.policy
import email.utils
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from email.header import decode_header, make_header
from email.message import Message
from pathlib import Path

from ..errors import UsageError
from ..target import STDIN
from . import diffs, git, inputs

# "Re:" as mailers translate it. Before a [PATCH] tag, any word with a colon but FORWARD counts.
REPLY = re.compile(r"(?i)(re|aw|antw|odp|回复|答复)(\[\d+\]|\^\d+)?\s*[:\uff1a]")
FORWARD = re.compile(r"(?i)\b(fwd?|wg|tr|external|ext|subject)\s*:")
TAG = re.compile(r"\[[^][]*\]")
HEADERS = re.compile(rb"(?i)From .*\n\S+:|([!-9;-~]+:.*\n([ \t].*\n)*)*?(Subject|Message-ID):")
PATCH_TAG = re.compile(r"(?i)\[[^][]*(patch|\brfc|\bresend|\d/\d)[^][]*\]")


@dataclass(frozen=True)
class Mail:
    """A bare diff is a mail with no headers."""

    file: str
    diff: bytes = b""
    # Why there is no diff, if there should be one. It matters only if the mail is to be applied.
    damage: str = ""
    base: str = ""
    subject: str = ""
    title: str = ""
    tagged: bool = False
    reply: bool = False
    rfc: bool = False
    resend: bool = False
    revision: int = 1
    # Part `number` of `total`. A fraction goes between two others.
    number: float = 1
    total: int = 1
    author: str = ""
    date: float = 0
    id: str = ""
    parent: str = ""
    references: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        return f"{self.file} ({self.subject})" if self.subject else self.file


def _with_subject(mail: Mail, subject: str) -> Mail:
    tag = PATCH_TAG.search(subject)
    before = FORWARD.sub("", TAG.sub("", subject[: tag.start()] if tag else "")).strip()
    if before and not REPLY.match(before) and re.search(r"(?i)\bwas\b", before):
        tag = None  # A new topic, which only mentions the patch.
    rest = subject[tag.start() :] if tag else subject
    tags, title = re.findall(r"((?:\s*\[[^][]*\])*)\s*(.*)", rest)[0]
    revision = re.search(r"(?i)(?:\b|patch|rfc|_)v(\d+)(?![.\d])", tags)
    part = re.search(r"(?<![\w.])(\d+(?:\.\d+)?) ?(?:/|of) ?(\d+)\b(?!\.)", tags)
    reply = bool(re.search(r"\w.*[:\uff1a]", before)) if tag else False
    reply = reply or bool(REPLY.match(title) and (mail.parent or not tag))
    return replace(
        mail,
        subject=subject,
        title=title.lower().rstrip("."),
        tagged=bool(tag),
        reply=reply,
        rfc="rfc" in tags.lower(),
        resend=bool(re.search(r"(?i)resen[dt]|repost", tags)),
        revision=int(revision[1]) if revision else 1,
        number=float(part[1]) if part else 1,
        total=int(part[2]) if part else 1,
    )


def _unflowed(text: bytes, delete_space: bool) -> bytes:
    """Undo format=flowed (RFC 3676)."""
    lines = []
    for line in text.replace(b"\r\n", b"\n").split(b"\n"):
        line = line.removeprefix(b" ")
        # A blank line of context, and a signature's mark, end in a space of their own.
        soft = line.endswith(b" ") and line not in (b" ", b"-- ")
        lines.append(line[: len(line) - delete_space] if soft else line + b"\n")
    return b"".join(lines)


def _texts(message: Message, name: str) -> Iterator[tuple[bytes, bool]]:
    """Each part that may hold a diff, and whether it was flowed."""
    for part in message.walk():
        text = part.get_payload(decode=True)
        if not isinstance(text, bytes) or part.get_content_type() == "text/html":
            continue
        with suppress(LookupError, UnicodeError):
            text = text.decode(part.get_content_charset("utf-8")).encode()
        with suppress(UsageError):  # Some other attachment.
            text = inputs.decode(text, name)
        flowed = str(part.get_param("format")).lower() == "flowed"
        # Flowing doubles the space before context. Some mailers say that they flow, and do not.
        if flowed := flowed and not re.search(
            rb"(?m)^@@ -.*\n(?:[-+].*\n| *\r?\n)* [^ \r\n]", text
        ):
            text = _unflowed(text, str(part.get_param("delsp")).lower() == "yes")
        yield text, flowed


def _with_diff(mail: Mail, texts: list[tuple[bytes, bool]], mailed: bool = True) -> Mail:
    found, damage = [], ""
    for text, flowed in texts:
        if base := re.search(rb"(?m)^base-commit: ([0-9a-f]{7,})", text):
            mail = replace(mail, base=base[1].decode())
        try:
            found.append(diffs.extract(diffs.below_message(text) if mailed else text))
        except diffs.DamageError as error:
            damage = f"is damaged{' by format=flowed' * flowed}: {error}"
    # People attach a patch as well as paste it.
    return replace(mail, diff=b"" if damage else b"".join(dict.fromkeys(found)), damage=damage)


def _parse(raw: bytes, file: str) -> Mail:
    message = email.message_from_bytes(raw)

    def header(name: str) -> str:
        value = message.get(name, "")
        try:
            words = decode_header(value)
            text = str(make_header([(w, "utf-8" if c == "unknown-8bit" else c) for w, c in words]))
        except (LookupError, ValueError, email.errors.HeaderParseError):
            text = str(value)
        return "".join(c for c in " ".join(text.split()) if c.isprintable())

    def ids(name: str) -> list[str]:
        return re.findall(r"<([^<>]+)>", header(name))

    mail = Mail(
        file,
        author=email.utils.parseaddr(header("From"))[1].lower(),
        id="".join(ids("Message-ID")[:1]),
        parent="".join(ids("In-Reply-To")[:1]),
        references=frozenset(ids("References") + ids("In-Reply-To")),
    )
    with suppress(ValueError, OverflowError):
        mail = replace(mail, date=email.utils.parsedate_to_datetime(header("Date")).timestamp())
    texts = list(_texts(message, file))
    if not texts and any(part.get_content_type() == "text/html" for part in message.walk()):
        mail = replace(mail, damage="was sent as HTML, which does not keep a diff whole")
    else:
        mail = _with_diff(mail, texts)
    return _with_subject(mail, header("Subject"))


def _split(text: bytes) -> list[bytes]:
    """git knows a mail's first line from a sentence that begins with "From"."""
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as name:
        scratch = Path(name)
        done = git.tool(scratch, "mailsplit", "-b", "-d9", "--mboxrd", "-o.", stdin=text)
        git.output(done, scratch)
        return [file.read_bytes() for file in sorted(scratch.iterdir())]


def read(file: Path) -> list[Mail]:
    """The mails in a file, or else its one diff."""
    name = "standard input" if file == STDIN else file.name if file.is_file() else str(file)
    text = inputs.read(file).lstrip()
    if HEADERS.match(text):
        return [_parse(raw, name) for raw in _split(text)]
    return [_with_diff(Mail(name), [(text, False)], mailed=False)]
