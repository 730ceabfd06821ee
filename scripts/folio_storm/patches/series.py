# SPDX-License-Identifier: GPL-2.0
"""Which of the mails given are the patches meant, and in what order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import UsageError
from . import diffs, inputs, mail
from .mail import Mail
from .patching import Patch


@dataclass(eq=False)
class Series:
    """One posting: a lone patch, or numbered parts and perhaps their cover letter, part 0."""

    # The --patch in which it begins.
    given: Path
    first: Mail
    parts: dict[float, Mail] = field(default_factory=dict)

    def takes(self, new: Mail) -> bool:
        same = ("revision", "total")
        return new.number not in self.parts and all(
            getattr(new, name) == getattr(self.first, name) for name in same
        )

    @property
    def thread(self) -> set[str]:
        return {name for it in self.parts.values() for name in (it.id, *it.references) if name}

    @property
    def titles(self) -> set[str]:
        return {it.title for it in self.parts.values() if it.title}

    @property
    def files(self) -> set[str]:
        return {name for it in self.parts.values() for name in diffs.names(it.diff)}

    @property
    def missing(self) -> list[int]:
        return [n for n in range(1, min(self.first.total, 1000) + 1) if n not in self.parts]

    def replaces(self, old: "Series") -> bool:
        """Whether this is a later posting of `old`."""
        ours, theirs = self.first, old.first
        if not (ours.subject and theirs.subject):
            return False
        same_title = bool(self.titles & old.titles)
        if ours.rfc != theirs.rfc and ours.date != theirs.date:
            later = ours.date > theirs.date  # Revisions may count afresh after an RFC.
        elif ours.revision != theirs.revision:
            later = ours.revision > theirs.revision
        elif (ours.rfc, ours.resend) != (theirs.rfc, theirs.resend):
            return same_title and (theirs.rfc, ours.resend) > (ours.rfc, theirs.resend)
        else:
            # Commits that were never mailed may well share a title.
            return same_title and bool(ours.id and theirs.id) and ours.date > theirs.date
        # Retitled, unless it is a follow-up or someone else's work.
        retitled = (
            ours.author == theirs.author
            and ours.date >= theirs.date
            and (self.thread & old.thread or (self.given == old.given and self.files & old.files))
        )
        return later and bool(same_title or retitled)

    def complete_from(self, old: "Series") -> None:
        """A new revision of some parts may be sent in reply to those alone, and the rest stand."""
        if self.first.total == old.first.total and all(
            number and number in old.parts and it.parent and it.parent == old.parts[number].id
            for number, it in self.parts.items()
        ):
            self.parts = old.parts | self.parts


@dataclass(frozen=True)
class Selection:
    patches: tuple[Patch, ...]
    # Each diff that is not among them, and why.
    left_out: tuple[str, ...]


def _candidates(given: Path, left_out: list[str]) -> Iterator[Mail]:
    mails = [found for file in inputs.files(given) for found in mail.read(file)]
    tagged = any(it.tagged and not it.reply for it in mails)
    by_id = {it.id: it for it in mails if it.id}
    for it in mails:
        holds_diff, parent = bool(it.diff or it.damage), by_id.get(it.parent)
        # Not every reply says "Re:". A robot's has its own subject, and some keep the patch's.
        echoes = parent and parent.subject == it.subject and parent.author != it.author
        if it.reply or echoes or (tagged and it.parent and not it.tagged):
            left_out += [f"{it.name}, a reply"] * bool(it.diff)
        elif holds_diff or it.total > 1 or it.number == 0:
            yield it
        elif it.tagged or not it.subject:
            raise UsageError(f"{it.name} holds no unified diff")


def _gather(given: Sequence[Path], left_out: list[str]) -> list[Series]:
    found: list[Series] = []
    seen: dict[object, Mail] = {}
    copies = []
    for path in given:
        mails = list(_candidates(path, left_out))
        if not mails:
            why = "".join(f"; left out {line}" for line in left_out)
            raise UsageError(f"'{path}' holds no unified diff to apply{why}")
        for it in mails:
            key = (it.title or it.file, it.revision, it.number, it.total, it.diff, it.damage)
            if key in seen:
                copies.append((it, seen[key]))
                continue
            seen[key] = it
            homes = [series for series in reversed(found) if series.takes(it)]
            # Several postings may lack this part: the thread tells, or else the subject's tags.
            homes.sort(
                key=lambda series: (
                    not series.thread & {it.id, *it.references},
                    (series.first.rfc, series.first.resend) != (it.rfc, it.resend),
                )
            )
            if not homes:
                found.append(Series(path, it))
            (homes[0] if homes else found[-1]).parts[it.number] = it
    # A series that was sent again may differ in only some of its parts.
    for it, original in copies:
        (first,) = (series for series in found if original in series.parts.values())
        resent = (it.id, it.subject) != (original.id, original.subject)
        lacking = [series for series in found if series.takes(it) and series.titles & first.titles]
        if resent and lacking:
            lacking[0].parts[it.number] = it
        else:
            left_out += [f"{it.name}, a second copy"] * bool(it.diff)
    return found


def select(given: Sequence[Path], incomplete: bool = False) -> Selection:
    """The newest revision of each series, which must be whole unless `incomplete` is set."""
    left_out: list[str] = []
    postings = _gather(given, left_out)
    by_age = sorted(postings, key=lambda series: (series.first.revision, series.first.date))
    replaced = [(old, new) for new in by_age for old in reversed(by_age) if new.replaces(old)]
    for old, new in replaced:
        new.complete_from(old)
    successors = dict(replaced)
    current = [series for series in postings if series not in successors]
    if postings and not current:
        raise UsageError("the dates and revisions of these mails disagree: give only one posting")

    kept = [it for series in current for it in series.parts.values()]
    for old, new in successors.items():
        by = f"v{new.first.revision}" if new.first.revision > old.first.revision else "a later one"
        gone = (it for it in old.parts.values() if it.number and it not in kept)
        left_out += (f"{it.name}, replaced by {by}" for it in gone)
    patches = []
    for series in current:
        first = series.first
        if series.missing and not incomplete:
            parts = ", ".join(f"{number}/{first.total}" for number in series.missing)
            raise UsageError(
                f"the series of {first.name} is missing {parts}: "
                "give every part, or --incomplete to do without"
            )
        base = next((it.base for it in series.parts.values() if it.base), "")
        for number, it in sorted(series.parts.items()):
            if not number:
                left_out += [f"{it.name}, a cover letter"] * bool(it.diff)
            elif not it.diff:
                raise UsageError(f"{it.name} {it.damage or 'holds no unified diff'}")
            else:
                patches.append(Patch(it.name, it.diff, base))
    if given and not patches:
        raise UsageError(f"'{given[0]}' holds no unified diff to apply, only a cover letter")
    return Selection(tuple(patches), tuple(left_out))
