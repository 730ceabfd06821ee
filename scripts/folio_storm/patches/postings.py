# SPDX-License-Identifier: GPL-2.0
"""Postings of a series, and which of them take the place of which."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from . import diffs
from .mail import Mail

# No series has had so many revisions and then a point, but every Linux that we take has.
LINUX_LIKE = 4


class AmbiguityError(Exception):
    """The message says why the mails can be read in two ways."""


@dataclass(eq=False)
class Series:
    """One posting: a lone patch, or numbered parts and perhaps their cover letter, part 0."""

    # The --patch in which it begins.
    given: Path
    first: Mail
    parts: dict[float, Mail] = field(default_factory=dict)

    def takes(self, new: Mail) -> bool:
        ours, theirs = self.first.subject, new.subject
        fits = (ours.revision, ours.total) == (theirs.revision, theirs.total)
        return fits and theirs.number not in self.parts

    @property
    def thread(self) -> set[str]:
        return {name for it in self.parts.values() for name in (it.id, *it.ancestors) if name}

    @property
    def titles(self) -> set[str]:
        return {it.subject.title for it in self.parts.values() if it.subject.title}

    @property
    def authors(self) -> set[str]:
        return {it.author for it in self.parts.values()}

    @property
    def files(self) -> set[str]:
        return {name for it in self.parts.values() for name in diffs.names(it.diff)}

    @property
    def patches(self) -> list[Mail]:
        return [it for number, it in sorted(self.parts.items()) if number]

    @property
    def missing(self) -> list[int]:
        return [n for n in range(1, min(self.first.subject.total, 1000) + 1) if n not in self.parts]


def _is_later(new: Mail, old: Mail) -> bool:
    """By what their senders call them, and else by when they were sent."""
    ours, theirs = new.subject, old.subject
    if ours.rfc != theirs.rfc and new.date != old.date:
        return new.date > old.date  # Revisions may count afresh after an RFC.
    if ours.revision != theirs.revision:
        return ours.revision > theirs.revision
    if (ours.rfc, ours.resend) != (theirs.rfc, theirs.resend):
        return (theirs.rfc, ours.resend) > (ours.rfc, theirs.resend)
    # Commits that were never mailed may well share a title.
    return bool(new.id and old.id) and (new.date > old.date or old.id in new.ancestors)


def _answered(
    mail: Mail, own: Series, places: dict[str, tuple[Series, float]]
) -> tuple[Series, float] | None:
    """The nearest part of another posting that `mail` is in reply to."""
    found = (places[it] for it in mail.ancestors if it in places)
    return next((it for it in found if it[0] is not own), None)


def _revised_parts(new: Series, old: Series, numbers: Sequence[float]) -> bool:
    """Whether `new` revises only those parts of `old`, to which its own are replies."""
    total = old.first.subject.total
    if total == 1 or not all(numbers) or not new.authors <= old.authors:
        return False
    pairs = list(zip(new.parts.values(), (old.parts[it] for it in numbers), strict=True))
    if not all(_is_later(ours, theirs) for ours, theirs in pairs):
        return False
    if new.first.subject.total == total:
        return list(new.parts) == list(numbers)
    (ours, theirs), *more = pairs
    # A reply to the first mail of a thread is also how a whole new revision is sent.
    is_first = numbers[0] == 1 and 0 not in old.parts and not _is_revised(theirs, old)
    is_same = ours.subject.title == theirs.subject.title
    return ours.subject.total == 1 and not more and is_same and not is_first


def _is_revised(part: Mail, series: Series) -> bool:
    return part.subject.revision != series.first.subject.revision


def _replaces(new: Series, old: Series, postings: Sequence[Series]) -> bool:
    ours, theirs = new.first, old.first
    if not (ours.subject.text and theirs.subject.text and _is_later(ours, theirs)):
        return False
    if new.titles & old.titles:
        return True
    # It was retitled, unless it is a follow-up, a follow-up's revision or someone else's work.
    if (ours.subject.revision, ours.subject.rfc) == (theirs.subject.revision, theirs.subject.rfc):
        return False
    if ours.author != theirs.author or ours.date < theirs.date:
        return False
    namesakes = (it.first for it in postings if it is not new and it.titles & new.titles)
    if any(
        it.date > theirs.date or theirs.id in it.ancestors
        for it in namesakes
        if _is_later(ours, it)
    ):
        return False
    return bool(new.thread & old.thread or (new.given == old.given and new.files & old.files))


def _doubt_replacing(new: Series, old: Series, answered: float, majors: set[int]) -> str | None:
    """`answered` is the part of `old` that `new` is in reply to, or 0."""
    ours, theirs = new.first, old.first
    if ours.id and theirs.id:
        if not new.authors & old.authors:
            return "have different authors"
        if any(0 < ours.date < it.date or ours.id in it.ancestors for it in old.patches):
            return "were sent in another order than their revisions say"
    if any(_is_revised(it, old) and _is_later(it, ours) for it in old.patches):
        return "each have the newest revision of some part"
    major, *minor = ours.subject.revision
    is_linux = minor and major >= LINUX_LIKE and major not in majors
    is_plain = not ours.subject.named_revision or not theirs.subject.named_revision
    if is_linux or (is_plain and theirs.subject.unread - ours.subject.unread):
        return "may be for different trees"
    if (
        ours.subject.revision == theirs.subject.revision
        and ours.subject.unread != theirs.subject.unread
    ):
        return "may be for different trees"
    if len(old.patches) > 1 and not new.missing:
        others = {it.subject.title for number, it in old.parts.items() if number != answered}
        is_lone = ours.subject.total == 1 and 0 not in new.parts
        is_of_one = answered > 1 or (answered and (is_lone or 0 in old.parts))
        if (is_lone and ours.subject.title in {it.subject.title for it in old.patches}) or (
            is_of_one and not new.titles & others and ours.subject.total != theirs.subject.total
        ):
            return "do not say whether the later one replaces the whole series or one part"
    return None


def _doubt_keeping(one: Series, other: Series) -> str | None:
    if one.given != other.given or not (one.first.id and other.first.id):
        return None
    if one.titles & other.titles:
        return "have one title, and nothing says which is newer"
    if one.thread & other.thread and not one.authors & other.authors:
        return "are by different authors in one thread: one may be a counter-proposal"
    return None


def _doubt_within(series: Series) -> str | None:
    """A part such as 3/2 or 1.5/2 was added later, and perhaps not as an addition."""
    total = series.first.subject.total
    late = [it for number, it in series.parts.items() if number > total or number % 1]
    planned = [it for it in series.patches if it not in late]
    for it in late:
        if planned and it.author not in {part.author for part in planned}:
            return f"{it.name} is another author's addition to the series"
        if it.subject.title in {part.subject.title for part in planned}:
            return f"{it.name} may be meant in place of the part that has its title"
    return None


def newest(postings: Sequence[Series]) -> tuple[list[Series], list[tuple[Mail, Mail]]]:
    """The postings to apply, and each patch that is not among them with the mail that replaces it.

    Raises AmbiguityError sooner than guess.
    """
    places = {it.id: (home, n) for home in postings for n, it in home.parts.items() if it.id}
    by_age = sorted(postings, key=lambda it: (it.first.subject.revision, it.first.date))
    majors = {it.first.subject.revision[0] for it in postings if not it.first.subject.revision[1:]}
    replaced, whole = [], list(postings)
    for new in by_age:
        answered = [it for part in new.parts.values() if (it := _answered(part, new, places))]
        if len(answered) == len(new.parts) and len({home for home, _ in answered}) == 1:
            old, numbers = answered[0][0], [number for _, number in answered]
            if _revised_parts(new, old, numbers):
                whole.remove(new)
                for number, part in zip(numbers, new.parts.values(), strict=True):
                    replaced.append((old.parts[number], part))
                    old.parts[number], places[part.id] = part, (old, number)

    successors: dict[Series, tuple[Series, float]] = {}
    for new in (it for it in by_age if it in whole):
        home, number = _answered(new.first, new, places) or (None, 0)
        successors |= {
            old: (new, number if home is old else 0) for old in whole if _replaces(new, old, whole)
        }
    current = [it for it in whole if it not in successors]
    if postings and not current:
        raise AmbiguityError("their dates and revisions disagree")
    for old, (new, number) in successors.items():
        if doubt := _doubt_replacing(new, old, number, majors):
            raise AmbiguityError(f"{old.first.name} and {new.first.name} {doubt}")
        replaced += ((it, new.first) for it in old.patches)
    for one, other in combinations(current, 2):
        if doubt := _doubt_keeping(one, other):
            raise AmbiguityError(f"{one.first.name} and {other.first.name} {doubt}")
    for doubt in filter(None, map(_doubt_within, current)):
        raise AmbiguityError(doubt)
    return current, replaced
