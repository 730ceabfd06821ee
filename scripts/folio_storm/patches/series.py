# SPDX-License-Identifier: GPL-2.0
"""Chooses which of the given mails to apply as patches, and in what order."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import UsageError
from . import inputs, mail, postings
from .mail import Mail
from .patching import Patch
from .postings import AmbiguityError, Series

MOST_DIFFS = 1000
MOST_LISTED = 60


@dataclass(frozen=True)
class Selection:
    patches: tuple[Patch, ...]
    # A description of each diff that is not applied, with the reason.
    left_out: tuple[str, ...]
    # The patches that --skip left out.
    skipped: tuple[Patch, ...] = ()


def _threaded(mails: Sequence[Mail]) -> list[Mail]:
    """Returns the mails with all their ancestors listed. Some clients name only the parent."""
    by_id = {it.id: it for it in mails if it.id}

    def ancestors(it: Mail) -> tuple[str, ...]:
        found: dict[str, None] = {}
        parent: Mail | None = it
        while parent and parent.ancestors and parent.ancestors[0] not in found:
            found[parent.ancestors[0]] = None
            parent = by_id.get(parent.ancestors[0])
        return tuple(found | dict.fromkeys(it.ancestors))

    return [replace(it, ancestors=ancestors(it)) if it.holds_diff else it for it in mails]


def _candidates(mails: Sequence[Mail], left_out: list[str]) -> Iterator[Mail]:
    """Yields the mails that may be parts of a series, and adds ignored replies to `left_out`."""
    tagged = any(it.subject.tagged and not it.subject.reply for it in mails)
    by_id = {it.id: it for it in mails if it.id}

    def is_reply(it: Mail) -> bool:
        # Not every reply says "Re:". A bot's reply has a subject of its own, and some replies
        # repeat the patch's subject.
        parent = by_id.get(it.ancestors[0]) if it.ancestors else None
        echoes = parent and parent.subject.text == it.subject.text and parent.author != it.author
        return bool(
            it.subject.reply or echoes or (tagged and it.ancestors and not it.subject.tagged)
        )

    replies = [it for it in mails if it.holds_diff and is_reply(it)]
    posted = [it for it in mails if not is_reply(it)]
    posted = [it for it in posted if it.holds_diff or it.subject.tagged or not it.subject.text]
    if replies and not posted:
        if len({it.subject.number for it in replies}) < len(replies) or (
            len({(it.file, it.id, it.date) for it in replies}) > 1
        ):
            raise AmbiguityError(replies[0].doubt or "several replies contain a diff")
        if len(replies) == 1:  # A reply's "2/7" belongs to the patch that it answers.
            replies = [replace(replies[0], subject=replace(replies[0].subject, number=1, total=1))]
        yield from replies
        return
    left_out += (f"{it.name}, which is a reply" for it in replies if it.diff)
    for it in posted:
        if not (it.holds_diff or it.subject.total > 1 or it.subject.number == 0):
            raise UsageError(f"{it.name} contains no unified diff")
        if it.doubt and it.subject.number:
            raise AmbiguityError(it.doubt)
        yield it


def _gather(given: Sequence[tuple[Path, list[Mail]]], left_out: list[str]) -> list[Series]:
    """Groups the mails into postings, and drops duplicates."""
    found: list[Series] = []
    seen: dict[object, Mail] = {}
    copies = []
    for path, read in given:
        if not (mails := list(_candidates(read, left_out))):
            raise UsageError(f"'{path}' contains no unified diff to apply")
        for it in mails:
            said = it.subject
            key = (
                said.title or it.file,
                said.revision,
                said.number,
                said.total,
                it.diff,
                it.damage,
            )
            if key in seen:
                copies.append((it, seen[key]))
                continue
            seen[key] = it
            homes = [series for series in reversed(found) if series.takes(it)]
            # Several postings may lack this part. Prefer the same thread, and then the same tags.
            homes.sort(
                key=lambda series: (
                    not series.thread & {it.id, *it.ancestors},
                    (series.first.subject.rfc, series.first.subject.resend)
                    != (said.rfc, said.resend),
                )
            )
            if not homes:
                found.append(Series(path, it))
            (homes[0] if homes else found[-1]).parts[said.number] = it
    # A series that was sent again may differ in only some of its parts.
    for it, original in copies:
        (first,) = (series for series in found if original in series.parts.values())
        resent = (it.id, it.subject.text) != (original.id, original.subject.text)
        lacking = [series for series in found if series.takes(it) and series.titles & first.titles]
        if resent and lacking:
            lacking[0].parts[it.subject.number] = it
        elif resent and it.date > original.date and _comes_between(found, original, it):
            raise AmbiguityError(f"{it.name} was sent again after another version of it")
        elif it.diff:
            left_out.append(f"{it.name}, which is a duplicate")
    return found


def _comes_between(found: Sequence[Series], original: Mail, copy: Mail) -> bool:
    namesakes = (it for s in found for it in s.patches if it.subject.title == copy.subject.title)
    return any(original.date < it.date < copy.date for it in namesakes)


def _patch(it: Mail, among: Collection[Mail]) -> Patch:
    """Returns the patch in a mail, with the base and the prerequisites of its series.

    git records those in the cover letter or the first part, so all the mails in `among` are read.
    """
    if not it.diff:
        raise UsageError(f"{it.name} {it.damage or 'contains no unified diff'}")
    base = next((part.base for part in among if part.base), "")
    needed = dict.fromkeys(name for part in among for name in part.prerequisites)
    return Patch(it.name, it.diff, base, tuple(needed))


def _numbered(current: Sequence[Series]) -> list[tuple[float, Mail, Series]]:
    """Numbers the patches for --skip: one series by its part numbers, and several from 1 up."""
    if len(current) == 1:
        return [(n, it, current[0]) for n, it in sorted(current[0].parts.items()) if n]
    parts = [(it, series) for series in current for it in series.patches]
    return [(number, it, series) for number, (it, series) in enumerate(parts, 1)]


def _inferred(
    given: Sequence[tuple[Path, list[Mail]]], incomplete: bool, skip: Collection[int]
) -> tuple[list[tuple[float, Mail, Series]], list[str]]:
    """Returns the patches to apply when there is no --pick, and a line for each diff left out."""
    left_out: list[str] = []
    current, replaced = postings.newest(_gather(given, left_out))
    for old, new in replaced:
        revision = new.subject.revision
        by = (
            f"v{'.'.join(map(str, revision))}"
            if revision > old.subject.revision
            else "a later posting"
        )
        left_out.append(f"{old.name}, which is replaced by {by}")
    for series in current:
        missing = [it for it in series.missing if len(current) > 1 or it not in skip]
        if missing and not incomplete:
            parts = ", ".join(f"{number}/{series.first.subject.total}" for number in missing)
            raise UsageError(
                f"the series that includes {series.first.name} is missing {parts}. "
                "Give every part, or use --incomplete to apply only the parts that you gave"
            )
        if (cover := series.parts.get(0)) and cover.diff:
            left_out.append(f"{cover.name}, which is a cover letter")
    return _numbered(current), left_out


def _listing(diffs: Sequence[Mail]) -> str:
    lines = [
        f"  {number:2}  {it.name}{f', from {it.author}' if it.author else ''}"
        for number, it in enumerate(diffs[:MOST_LISTED], 1)
    ]
    if len(diffs) > MOST_LISTED:
        lines.append(f"  and {len(diffs) - MOST_LISTED} more")
    return "\n".join(lines)


def _picked(
    mails: Sequence[Mail], pick: Sequence[int]
) -> tuple[list[tuple[float, Mail, Series]], list[str]]:
    """Returns the diffs that --pick names, and a line for each diff left out."""
    diffs = [it for it in mails if it.holds_diff]
    if max(pick) > len(diffs) or len(set(pick)) < len(pick):
        raise UsageError(
            "--pick accepts only the numbers of these diffs, and each at most "
            f"once:\n{_listing(diffs)}"
        )
    chosen: list[tuple[float, Mail, Series]] = []
    for number in pick:
        it = diffs[number - 1]
        covers = (c for c in mails if not c.subject.number and c.id in it.ancestors[:1])
        chosen.append((number, it, Series(Path(it.file), it, dict(enumerate([*covers, it])))))
    others = (it for number, it in enumerate(diffs, 1) if number not in pick)
    return chosen, [f"{it.name}, which --pick does not name" for it in others]


def select(
    given: Sequence[Path],
    incomplete: bool = False,
    skip: Collection[int] = (),
    pick: Sequence[int] = (),
) -> Selection:
    """Selects the newest revision of each series. All its parts are needed unless `incomplete`."""
    if not given:
        return Selection((), ())
    allowance = inputs.Allowance()
    read = [
        (path, _threaded([it for file in inputs.files(path) for it in mail.read(file, allowance)]))
        for path in given
    ]
    mails = [it for _, found in read for it in found]
    if len(diffs := [it for it in mails if it.holds_diff]) > MOST_DIFFS:
        raise UsageError(
            f"there are more than {MOST_DIFFS:,} patches. "
            "Commit them to a git tree, and name that tree with --source"
        )
    try:
        chosen, left_out = _picked(mails, pick) if pick else _inferred(read, incomplete, skip)
    except AmbiguityError as error:
        raise UsageError(
            f"it is unclear which patches to apply: {error}. The diffs are:\n{_listing(diffs)}\n"
            "Choose the diffs to apply, in order, with an option such as --pick 1 or --pick 1,2"
        ) from None
    if not chosen:
        raise UsageError(
            f"'{given[0]}' contains only a cover letter. Give the patches of the series too"
        )
    most = max(max(number, series.first.subject.total) for number, _, series in chosen)
    if skip and max(skip) > most:
        raise UsageError(
            f"--skip {max(skip)} names no part of the series, whose last part is {most:g}"
        )
    patches, skipped = [], []
    for number, it, series in chosen:
        if number in skip:
            skipped.append(Patch(it.name, it.diff))
            left_out.append(f"{it.name}, because of --skip")
            continue
        patches.append(replace(_patch(it, series.parts.values()), number=number))
        if it.quotes:
            left_out.append(f"a diff that is quoted in the commit message of {it.name}")
    if not patches:
        raise UsageError("--skip leaves no patch to apply")
    return Selection(tuple(patches), tuple(left_out), tuple(skipped))
