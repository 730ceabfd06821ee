# SPDX-License-Identifier: GPL-2.0
"""Decides which postings of a series replace which earlier postings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from . import diffs
from .mail import Mail

# A tag such as "v6.12" is probably a Linux version, not a revision, if its first number is at least
# this.
LEAST_LINUX_MAJOR = 4


class AmbiguityError(Exception):
    """It is unclear which patches to apply. The message says why."""


@dataclass(eq=False)
class Series:
    """One posting: a single patch, or numbered parts with an optional cover letter as part 0."""

    # The --patch argument in which the posting's first mail was found.
    given: Path
    first: Mail
    parts: dict[float, Mail] = field(default_factory=dict)

    def takes(self, new: Mail) -> bool:
        """Returns whether `new` could be a part that this posting still lacks."""
        first, added = self.first.subject, new.subject
        fits = (first.revision, first.total) == (added.revision, added.total)
        return fits and added.number not in self.parts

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
    """Returns whether `new` is a later version than `old`, by their tags or else their dates."""
    newer, older = new.subject, old.subject
    if newer.rfc != older.rfc and new.date != old.date:
        return new.date > old.date  # Revision numbers may restart after an RFC.
    if newer.revision != older.revision:
        return newer.revision > older.revision
    if (newer.rfc, newer.resend) != (older.rfc, older.resend):
        return (older.rfc, newer.resend) > (newer.rfc, older.resend)
    # Commits that were never mailed can share a title without being versions of one patch.
    return bool(new.id and old.id) and (new.date > old.date or old.id in new.ancestors)


def _answered(
    mail: Mail, own: Series, places: dict[str, tuple[Series, float]]
) -> tuple[Series, float] | None:
    """Returns the posting and the number of the nearest patch that `mail` replies to.

    Parts of the mail's `own` posting do not count.
    """
    found = (places[it] for it in mail.ancestors if it in places)
    return next((it for it in found if it[0] is not own), None)


def _revised_parts(new: Series, old: Series, numbers: Sequence[float]) -> bool:
    """Returns whether `new` revises only the parts `numbers` of `old`, to which it replies."""
    total = old.first.subject.total
    if total == 1 or not all(numbers) or not new.authors <= old.authors:
        return False
    pairs = list(zip(new.parts.values(), (old.parts[it] for it in numbers), strict=True))
    if not all(_is_later(newer, older) for newer, older in pairs):
        return False
    if new.first.subject.total == total:
        return list(new.parts) == list(numbers)
    (newer, older), *more = pairs
    # A reply to the first mail of a thread may instead be a new revision of the whole series.
    is_first = numbers[0] == 1 and 0 not in old.parts and not _is_revised(older, old)
    is_same = newer.subject.title == older.subject.title
    return newer.subject.total == 1 and not more and is_same and not is_first


def _is_revised(part: Mail, series: Series) -> bool:
    return part.subject.revision != series.first.subject.revision


def _replaces(new: Series, old: Series, postings: Sequence[Series]) -> bool:
    """Returns whether `new` is a later revision of the whole of `old`."""
    newer, older = new.first, old.first
    if not (newer.subject.text and older.subject.text and _is_later(newer, older)):
        return False
    if new.titles & old.titles:
        return True
    # The titles differ. Either the series was retitled, or `new` is a follow-up, a revision of a
    # follow-up, or someone else's work.
    if (newer.subject.revision, newer.subject.rfc) == (older.subject.revision, older.subject.rfc):
        return False
    if newer.author != older.author or newer.date < older.date:
        return False
    namesakes = (it.first for it in postings if it is not new and it.titles & new.titles)
    if any(
        it.date > older.date or older.id in it.ancestors for it in namesakes if _is_later(newer, it)
    ):
        return False
    return bool(new.thread & old.thread or (new.given == old.given and new.files & old.files))


def _doubt_replacing(new: Series, old: Series, answered: float, majors: set[int]) -> str | None:
    """Returns why it is unclear that `new` replaces `old`, or None if it is clear.

    `answered` is the number of the part of `old` that `new` replies to, or 0.
    """
    newer, older = new.first, old.first
    if newer.id and older.id:
        if not new.authors & old.authors:
            return "have different authors"
        if any(0 < newer.date < it.date or newer.id in it.ancestors for it in old.patches):
            return "have dates that contradict their revision numbers"
    if any(_is_revised(it, old) and _is_later(it, newer) for it in old.patches):
        return "each have the newest revision of some part"
    major, *minor = newer.subject.revision
    is_linux = minor and major >= LEAST_LINUX_MAJOR and major not in majors
    is_plain = not newer.subject.named_revision or not older.subject.named_revision
    if is_linux or (is_plain and older.subject.unparsed - newer.subject.unparsed):
        return "may be for different trees"
    if (
        newer.subject.revision == older.subject.revision
        and newer.subject.unparsed != older.subject.unparsed
    ):
        return "may be for different trees"
    if len(old.patches) > 1 and not new.missing:
        others = {it.subject.title for number, it in old.parts.items() if number != answered}
        is_lone = newer.subject.total == 1 and 0 not in new.parts
        is_of_one = answered > 1 or (answered and (is_lone or 0 in old.parts))
        if (is_lone and newer.subject.title in {it.subject.title for it in old.patches}) or (
            is_of_one and not new.titles & others and newer.subject.total != older.subject.total
        ):
            return "do not show whether the later posting replaces the whole series or one part"
    return None


def _doubt_keeping(one: Series, other: Series) -> str | None:
    """Returns why it is unclear that both postings should be applied, or None if it is clear."""
    if one.given != other.given or not (one.first.id and other.first.id):
        return None
    if one.titles & other.titles:
        return "have the same title, and nothing shows which is newer"
    if one.thread & other.thread and not one.authors & other.authors:
        return "are in the same thread but have different authors, so one may be a counter-proposal"
    return None


def _doubt_within(series: Series) -> str | None:
    """Returns why a late part, such as 3/2 or 1.5/2, may not belong in the series, or None."""
    total = series.first.subject.total
    late = [it for number, it in series.parts.items() if number > total or number % 1]
    planned = [it for it in series.patches if it not in late]
    for it in late:
        if planned and it.author not in {part.author for part in planned}:
            return f"{it.name} was added to the series by another author"
        if it.subject.title in {part.subject.title for part in planned}:
            return f"{it.name} may be meant to replace the part with the same title"
    return None


def newest(postings: Sequence[Series]) -> tuple[list[Series], list[tuple[Mail, Mail]]]:
    """Returns the postings to apply, and each replaced patch with the mail that replaces it.

    Raises AmbiguityError if it would have to guess.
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
        raise AmbiguityError("their dates contradict their revision numbers")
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
