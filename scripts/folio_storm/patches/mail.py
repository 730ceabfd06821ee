# SPDX-License-Identifier: GPL-2.0
"""Splits a file into mails, and finds the diffs in each mail."""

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
# A run of lines that look like mail headers. If it includes From and Subject, it starts a new mail.
HEADER_BLOCK = re.compile(rb"(?m)^(?:[A-Za-z][\w-]*: .*\n(?:[ \t]+\S.*\n)*)+")
DIFF = re.compile(rb"(?m)^(diff --git|\+\+\+) ")
MOST_MAILS = 5000


@dataclass(frozen=True, eq=False)
class Mail:
    """One mail, with at most one diff.

    A bare diff is a Mail without headers. A mail with several diffs becomes one Mail for each diff.
    """

    file: str
    subject: Subject = field(default_factory=Subject)
    diff: bytes = b""
    # Why the diff could not be read. This is an error only if the mail is to be applied.
    damage: str = ""
    # Why it is unclear whether to apply this diff, or where in the series it belongs.
    doubt: str = ""
    # A label such as "diff 2 of 3", if the mail has several diffs.
    label: str = ""
    # Whether its commit message quotes another diff.
    quotes: bool = False
    base: str = ""
    prerequisites: tuple[str, ...] = ()
    author: str = ""
    date: float = 0
    id: str = ""
    # The Message-IDs of the mails above this one in its thread, the nearest first.
    ancestors: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        about = ", ".join(filter(None, [self.subject.text, self.label]))
        return f"{self.file} ({about})" if about else self.file

    @property
    def holds_diff(self) -> bool:
        return bool(self.diff or self.damage)


def _unflowed(text: bytes, delete_space: bool) -> bytes:
    """Undoes format=flowed (RFC 3676)."""
    lines = []
    for line in text.replace(b"\r\n", b"\n").split(b"\n"):
        line = line.removeprefix(b" ")
        # A blank context line and a signature separator end in a space, but are not soft breaks.
        soft = line.endswith(b" ") and line not in (b" ", b"-- ")
        lines.append(line[: len(line) - delete_space] if soft else line + b"\n")
    return b"".join(lines)


def _texts(message: Message, name: str, allowance: Allowance) -> Iterator[tuple[bytes, bool]]:
    """Yields each MIME part that may contain a diff, and whether it was format=flowed."""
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
        except UsageError:  # The attachment is not a patch.
            continue
        flowed = str(part.get_param("format")).lower() == "flowed"
        # Flowing doubles the space before context lines. Some clients set the header but do not
        # flow.
        if flowed := flowed and not re.search(
            rb"(?m)^@@ -.*\n(?:[-+].*\n| *\r?\n)* [^ \r\n]", text
        ):
            text = _unflowed(text, str(part.get_param("delsp")).lower() == "yes")
        yield text, flowed


def _cut_pasted(text: bytes) -> tuple[bytes, list[bytes]]:
    """Splits `text` into its own content and the mails that were pasted after its first diff."""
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
    """Returns `mail` with the subject of a patch that is attached or is below a scissors line."""
    if not re.search(rb"(?m)^Subject: ", text):
        return mail
    info = git.filtered(b"Subject:\n\n" + text, "mailinfo", "-k", "--scissors", "message", "patch")
    if not (found := re.search(r"(?m)^Subject: (.+)", info)):
        return mail
    inner, outer = subjects.parse(printable(found[1]), False), mail.subject
    # A posted patch keeps its mail's subject, unless only the inner subject numbers the parts.
    if outer.tagged and not outer.reply and not (inner.total > outer.total == 1):
        return mail
    is_revision = inner.revision > outer.revision and inner.tagged
    return replace(mail, subject=replace(inner, reply=outer.reply and not is_revision))


def _with_diffs(mail: Mail, text: bytes, flowed: bool, mailed: bool) -> list[Mail]:
    """Returns a copy of `mail` for each diff in `text`."""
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
    # People sometimes both paste and attach a patch, in case their client damages the pasted copy.
    if len(found) == 2 and found[0].damage and found[1].diff:
        del found[0]
    found = list({b"".join(it.diff.split()): it for it in found}.values())
    if len(found) > 1 and len({it.subject.number for it in found}) < len(found):
        doubt = (
            "one message has several diffs with text between them, and a later diff may be a "
            "reviewer's suggestion or an alternative"
        )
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
        return [
            replace(
                mail, damage="was sent as HTML, which damages a diff. Get the patch as plain text"
            )
        ]
    own = _of_texts(mail, [(text, flowed) for text, _, flowed in texts], mailed=True)
    return own + _pasted([it for _, rest, _ in texts for it in rest], file, allowance)


def _pasted(raws: list[bytes], file: str, allowance: Allowance) -> list[Mail]:
    """Parses pasted mails, which often lack the headers that distinguish a reply from a patch."""
    mails = [it for raw in raws for it in _parse(raw, file, allowance)]
    doubt = "several mails were pasted together, and a later mail may be a reviewer's reply"
    return [it if it.subject.total > 1 else replace(it, doubt=it.doubt or doubt) for it in mails]


def _split(text: bytes, name: str) -> list[bytes]:
    """Splits an mbox with git, which can tell a separator from a sentence that starts "From"."""
    if text.count(b"\nFrom ") > MOST_MAILS:
        raise UsageError(
            f"'{name}' has more than {MOST_MAILS:,} mails. "
            "Save the thread that you want to a file of its own"
        )
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as folder:
        scratch = Path(folder)
        done = git.tool(scratch, "mailsplit", "-b", "-d9", "--mboxrd", "-o.", stdin=text)
        git.output(done, scratch)
        return [file.read_bytes() for file in sorted(scratch.iterdir())]


def _commits(text: bytes, name: str) -> list[Mail]:
    commits, is_certain = logs.oldest_first(text)
    doubt = (
        ""
        if is_certain
        else "the log does not show whether its oldest or its newest commit comes first"
    )
    found = []
    for number, (title, body) in enumerate(commits, 1):
        subject = Subject(printable(title), title, number=number, total=len(commits))
        found += _of_texts(Mail(name, subject, doubt=doubt), [(body, False)], mailed=False)
    return found or [Mail(name)]


def read(file: Path, allowance: Allowance | None = None) -> list[Mail]:
    """Returns the mails, the commits or the bare diffs in a file."""
    name = "standard input" if file == STDIN else file.name if file.is_file() else str(file)
    name, allowance = printable(name), allowance or Allowance()
    text = inputs.read(file, allowance).lstrip()
    if logs.COMMIT.match(text):
        found = _commits(text, name)
    elif HEADERS.match(text):
        try:
            found = [it for raw in _split(text, name) for it in _parse(raw, name, allowance)]
        except RecursionError:
            raise UsageError(
                f"'{name}' cannot be read, because its mails are nested too deeply"
            ) from None
    else:
        first, rest = _cut_pasted(text)
        found = _of_texts(Mail(name), [(first, False)], mailed=False)
        found += _pasted(rest, name, allowance)
    for it in found:
        allowance.take(sum(map(int, re.findall(rb"(?m)^literal (\d{1,18})$", it.diff))), name)
    return found
