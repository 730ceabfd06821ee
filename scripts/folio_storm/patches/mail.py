# SPDX-License-Identifier: GPL-2.0
"""The mails in a file, and the diffs in each."""

import email
import email.utils
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from email.header import decode_header, make_header
from email.message import Message
from pathlib import Path

from ..errors import UsageError
from ..target import STDIN
from ..terminal import printable
from . import diffs, git, inputs, logs, subjects
from .inputs import Allowance
from .subjects import Subject

HEADERS = re.compile(rb"(?i)From .*\n\S+:|([!-9;-~]+:.*\n([ \t].*\n)*)*?(Subject|Message-ID):")
# Lines that look like headers. With a sender and a subject among them, they start another mail.
HEADER_BLOCK = re.compile(rb"(?m)^(?:[A-Za-z][\w-]*: .*\n(?:[ \t]+\S.*\n)*)+")
DIFF = re.compile(rb"(?m)^(diff --git|\+\+\+) ")
MOST_MAILS = 5000


@dataclass(frozen=True, eq=False)
class Mail:
    """A bare diff is a mail with no headers. A mail with several diffs is one of these for each."""

    file: str
    subject: Subject = field(default_factory=Subject)
    diff: bytes = b""
    # Why there is no diff, if there should be one. It matters only if the mail is to be applied.
    damage: str = ""
    # Why it is not clear that the diff is meant, or that it is meant in this place.
    doubt: str = ""
    # What tells it from the other diffs of its mail.
    label: str = ""
    # Whether its commit message quotes another diff.
    quotes: bool = False
    base: str = ""
    prerequisites: tuple[str, ...] = ()
    author: str = ""
    date: float = 0
    id: str = ""
    # The mails above it in its thread, the nearest first.
    ancestors: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        about = ", ".join(filter(None, [self.subject.text, self.label]))
        return f"{self.file} ({about})" if about else self.file

    @property
    def holds_diff(self) -> bool:
        return bool(self.diff or self.damage)


def _unflowed(text: bytes, delete_space: bool) -> bytes:
    """Undo format=flowed (RFC 3676)."""
    lines = []
    for line in text.replace(b"\r\n", b"\n").split(b"\n"):
        line = line.removeprefix(b" ")
        # A blank line of context, and a signature's mark, end in a space of their own.
        soft = line.endswith(b" ") and line not in (b" ", b"-- ")
        lines.append(line[: len(line) - delete_space] if soft else line + b"\n")
    return b"".join(lines)


def _texts(message: Message, name: str, allowance: Allowance) -> Iterator[tuple[bytes, bool]]:
    """Each part that may hold a diff, and whether it was flowed."""
    for part in message.walk():
        text = part.get_payload(decode=True)
        if not isinstance(text, bytes) or part.get_content_type() == "text/html":
            continue
        with suppress(LookupError, ValueError):
            text = text.decode(part.get_content_charset("utf-8")).encode()
        try:
            text = inputs.decode(text, name, allowance)
        except inputs.TooLargeError:
            raise
        except UsageError:  # Some other attachment.
            continue
        flowed = str(part.get_param("format")).lower() == "flowed"
        # Flowing doubles the space before context. Some mailers say that they flow, and do not.
        if flowed := flowed and not re.search(
            rb"(?m)^@@ -.*\n(?:[-+].*\n| *\r?\n)* [^ \r\n]", text
        ):
            text = _unflowed(text, str(part.get_param("delsp")).lower() == "yes")
        yield text, flowed


def _cut_pasted(text: bytes) -> tuple[bytes, list[bytes]]:
    """The text itself, and the mails that were pasted after its first diff."""
    diff = DIFF.search(text)
    starts = [
        block.start()
        for block in HEADER_BLOCK.finditer(text, diff.start() if diff else len(text))
        if all(re.search(rb"(?im)^%s: " % it, block[0]) for it in (b"From", b"Subject"))
    ]
    if len(starts) > MOST_MAILS:
        return text, []
    first, *rest = (text[a:b] for a, b in zip([0, *starts], [*starts, None], strict=True))
    return first, rest


def _with_inner_subject(mail: Mail, text: bytes) -> Mail:
    """An attached patch has a subject of its own, and so may one that is below scissors."""
    if not re.search(rb"(?m)^Subject: ", text):
        return mail
    info = git.filtered(b"Subject:\n\n" + text, "mailinfo", "-k", "--scissors", "message", "patch")
    if not (found := re.search(r"(?m)^Subject: (.+)", info)):
        return mail
    inner, outer = subjects.parse(printable(found[1]), False), mail.subject
    # The tags of a series are those of its mails, whatever a quoted commit was called.
    if outer.tagged and not outer.reply and not (inner.total > outer.total == 1):
        return mail
    is_revision = inner.revision > outer.revision and inner.tagged
    return replace(mail, subject=replace(inner, reply=outer.reply and not is_revision))


def _with_diffs(mail: Mail, text: bytes, flowed: bool, mailed: bool) -> list[Mail]:
    """One for each diff in the text."""
    below = diffs.below_message(text) if mailed else text
    mail = replace(mail, quotes=bool(DIFF.search(text, 0, len(text) - len(below))))
    try:
        found = [replace(mail, diff=it) for it in diffs.separate(below)]
    except diffs.DamageError as error:
        how = "is damaged by format=flowed" if flowed else "is damaged"
        found = [replace(mail, damage=f"{how}: {error}")]
    if found and mailed:
        subject = _with_inner_subject(mail, text).subject
        found = [replace(it, subject=subject) for it in found]
    return found


def _of_texts(mail: Mail, texts: list[tuple[bytes, bool]], mailed: bool) -> list[Mail]:
    for text, _ in texts:
        if base := re.search(rb"(?m)^base-commit: ([0-9a-f]{7,64})\b", text):
            mail = replace(mail, base=base[1].decode())
        if needed := re.findall(rb"(?m)^prerequisite-patch-id: (\w+)", text):
            mail = replace(mail, prerequisites=tuple(map(bytes.decode, needed)))
    found = [it for text, flowed in texts for it in _with_diffs(mail, text, flowed, mailed)]
    # People attach a patch as well as paste it, for fear of what their mailer does to it.
    if len(found) == 2 and found[0].damage and found[1].diff:
        del found[0]
    found = list({b"".join(it.diff.split()): it for it in found}.values())
    if len(found) > 1 and len({it.subject.number for it in found}) < len(found):
        doubt = "it has several diffs apart, and a later one may be a reviewer's or an alternative"
        found = [
            replace(it, doubt=doubt, label=f"diff {number} of {len(found)}")
            for number, it in enumerate(found, 1)
        ]
    return found or [mail]


def _header(message: Message, name: str) -> str:
    value = message.get(name, "")
    try:
        words = decode_header(value)
        text = str(make_header([(w, "utf-8" if c == "unknown-8bit" else c) for w, c in words]))
    except (LookupError, ValueError, email.errors.HeaderParseError):
        text = str(value)
    return "".join(c for c in " ".join(text.split()) if c.isprintable())


def _parse(raw: bytes, file: str, allowance: Allowance) -> list[Mail]:
    message = email.message_from_bytes(raw)

    def ids(name: str) -> list[str]:
        return re.findall(r"<([^<>]+)>", _header(message, name))

    ancestors = tuple(dict.fromkeys([*ids("In-Reply-To")[:1], *reversed(ids("References"))]))
    mail = Mail(
        file,
        subjects.parse(_header(message, "Subject"), bool(ancestors)),
        author=email.utils.parseaddr(_header(message, "From"))[1].lower(),
        id="".join(ids("Message-ID")[:1]),
        ancestors=ancestors,
    )
    with suppress(ValueError, OverflowError):
        sent = email.utils.parsedate_to_datetime(_header(message, "Date"))
        mail = replace(mail, date=sent.timestamp())
    texts = [(*_cut_pasted(text), flowed) for text, flowed in _texts(message, file, allowance)]
    if not texts and any(part.get_content_type() == "text/html" for part in message.walk()):
        return [replace(mail, damage="was sent as HTML, which does not keep a diff whole")]
    own = _of_texts(mail, [(text, flowed) for text, _, flowed in texts], mailed=True)
    return own + _pasted([it for _, rest, _ in texts for it in rest], file, allowance)


def _pasted(raws: list[bytes], file: str, allowance: Allowance) -> list[Mail]:
    """These have often lost the headers that tell a reply from a patch."""
    mails = [it for raw in raws for it in _parse(raw, file, allowance)]
    doubt = "mails were pasted together, and a later one may be a reviewer's"
    return [it if it.subject.total > 1 else replace(it, doubt=it.doubt or doubt) for it in mails]


def _split(text: bytes, name: str) -> list[bytes]:
    """git knows a mail's first line from a sentence that begins with "From"."""
    if text.count(b"\nFrom ") > MOST_MAILS:
        raise UsageError(f"'{name}' has more than {MOST_MAILS:,} mails: save one thread of it")
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as folder:
        scratch = Path(folder)
        done = git.tool(scratch, "mailsplit", "-b", "-d9", "--mboxrd", "-o.", stdin=text)
        git.output(done, scratch)
        return [file.read_bytes() for file in sorted(scratch.iterdir())]


def _commits(text: bytes, name: str) -> list[Mail]:
    commits, is_certain = logs.oldest_first(text)
    doubt = "" if is_certain else "its commits may be listed from the oldest or from the newest"
    found = []
    for number, (title, body) in enumerate(commits, 1):
        subject = Subject(printable(title), title, number=number, total=len(commits))
        found += _of_texts(Mail(name, subject, doubt=doubt), [(body, False)], mailed=False)
    return found or [Mail(name)]


def read(file: Path, allowance: Allowance | None = None) -> list[Mail]:
    """The mails or commits in a file, or else its diffs."""
    name = "standard input" if file == STDIN else file.name if file.is_file() else str(file)
    name, allowance = printable(name), allowance or Allowance()
    text = inputs.read(file, allowance).lstrip()
    if logs.COMMIT.match(text):
        found = _commits(text, name)
    elif HEADERS.match(text):
        try:
            found = [it for raw in _split(text, name) for it in _parse(raw, name, allowance)]
        except RecursionError:
            raise UsageError(f"'{name}' has mails within mails too deep to be real") from None
    else:
        first, rest = _cut_pasted(text)
        found = _of_texts(Mail(name), [(first, False)], mailed=False)
        found += _pasted(rest, name, allowance)
    for it in found:
        allowance.take(sum(map(int, re.findall(rb"(?m)^literal (\d{1,18})$", it.diff))), name)
    return found
