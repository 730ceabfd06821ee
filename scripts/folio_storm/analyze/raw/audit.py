# SPDX-License-Identifier: GPL-2.0
"""Chooses the sites that an audit covers, and settles sites by review or by the tracker."""

import argparse
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path

from ...build.headers import Settings
from ...patches.change import Change
from ...races.explorer import Remark, Where
from ...schema import Finding
from ...target import Target
from ...userspace.changes import Trees
from .. import findings
from ..library import Library
from .reading import FOLDERS, Call, Reading

NOT_FOUND = Remark(
    detail="the _refcount value of a dead page could not be determined, so the code that relies "
    "on it was not audited: the last folio_put() does not free the page, leaves a value on which "
    "a speculative get succeeds, or could not be followed",
    site=None,
)
KINDS = ("gettable_dead_page", "lost_reference")

# The user's reasons why the sites of a function are safe, by file and function.
Reviews = Mapping[tuple[str, str], str]


class State(StrEnum):
    """The status of a site, from worst to best."""

    BROKEN = "broken"
    UNSETTLED = "unsettled"
    REVIEWED = "reviewed"
    RAN = "ran"
    SETTLED = "settled"


@dataclass(frozen=True)
class Site:
    file: str
    line: int
    function: str
    # The helper that is called, or the function that is given the address of _refcount.
    call: str
    # "store", "increment", "decrement" or "unknown".
    operation: str
    # False if no x86-64 config compiles the site, so that only its text was read.
    compiled: bool
    status: State
    reason: str
    # The kind of violation, if the site is broken.
    kind: str | None

    @property
    def where(self) -> Where:
        return Where(file=self.file, line=self.line, function=self.function)


@dataclass(frozen=True)
class Audit:
    # The raw values that a dead page may have in _refcount.
    dead: Sequence[int]
    sites: Sequence[Site]

    def reviewed(self, reviews: Reviews) -> "Audit":
        def settled(site: Site) -> Site:
            reason = reviews.get((site.file, site.function))
            if reason and site.status == State.UNSETTLED:
                return replace(site, status=State.REVIEWED, reason=reason)
            return site

        return replace(self, sites=[settled(it) for it in self.sites])

    def tracked(self, ran: Collection[tuple[str, int]]) -> "Audit":
        """Settle the sites on the lines in `ran`, which ran under the tracker with no finding."""

        def settled(site: Site) -> Site:
            is_open = site.status in (State.UNSETTLED, State.REVIEWED)
            # A store that was harmless once may store 0 the next time.
            is_plain = site.operation in ("increment", "decrement")
            if is_open and is_plain and (site.file, site.line) in ran:
                return replace(site, status=State.RAN, reason="the call ran under the tracker")
            return site

        return replace(self, sites=[settled(it) for it in self.sites])

    def having(self, status: State) -> list[Site]:
        return [it for it in self.sites if it.status == status]

    @property
    def doubts(self) -> list[Remark]:
        return [
            Remark(detail=f"{it.call} in {it.function}() is unsettled: {it.reason}", site=it.where)
            for it in self.having(State.UNSETTLED)
        ]

    def violations(self, reading: Reading, allow: Collection[str]) -> list[Finding]:
        found = [
            {**it.where, "kind": it.kind, "message": it.reason}
            | {"steps": [{"line": it.line, "what": "_refcount is stored here"}]}
            for it in self.having(State.BROKEN)
        ]
        return findings.violations(found, reading.tree, allow)

    def json(self) -> dict[str, object]:
        return {"dead": list(self.dead), "sites": [asdict(it) for it in self.sites]}


def reviews(name: str) -> Reviews:
    """Read the file that --reviewed names."""
    try:
        lines = Path(name).read_text(errors="replace").splitlines()
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot read '{name}': {error.strerror}") from error
    found = {}
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        place, _, reason = line.partition(":")
        if len(place.split()) != 2 or not reason.strip():
            form = "FILE FUNCTION: REASON"
            raise argparse.ArgumentTypeError(
                f"line {number} of '{name}' does not have the form {form}"
            )
        file, function = place.split()
        found[file, function.removesuffix("()")] = reason.strip()
    return found


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--reviewed",
        type=reviews,
        default={},
        metavar="FILE",
        help="accept the unsettled raw counts in the functions that this file lists, one on each "
        "line as 'FILE FUNCTION: REASON'",
    )


def reading(target: Target, change: Change, settings: Settings | None = None) -> Reading:
    return Reading(Library(target, change, settings))


def readings(target: Target, change: Change, trees: Trees) -> list[Reading]:
    """Return the patched tree under each config that the patch's options made necessary.

    The allyesconfig variants are left out, because they turn on code that a new option may exclude.
    """
    narrow = [it for it in trees.variants if it.settings.rest == trees.variants[0].settings.rest]
    return [reading(target, change, it.settings) for it in narrow]


def under_its_options(target: Target, change: Change) -> Reading:
    """Return the patched tree, with its new options on if the dead value changes only then."""
    tree = reading(target, change)
    if tree.has_moved or not change.files:
        return tree
    trees = Trees(target, change)
    trees.compile()
    return next((it for it in readings(target, change, trees) if it.has_moved), tree)


def _judged(tree: Reading, calls: Sequence[Call], replaced: Sequence[Call] = ()) -> Audit:
    sites = (Site(**it) for it in tree.judge(calls, replaced))
    return Audit(tree.dead or (), [replace(it, status=State(it.status)) for it in sites])


def _is_under(name: str, places: Collection[str]) -> bool:
    return any(it in (".", name) or name.startswith(f"{it}/") for it in places)


def whole(target: Target, tree: Reading, places: Collection[str] = (".",)) -> Audit:
    """Audit every site under `places`. The tree's dead value must have been found."""
    change = tree.library.change
    changed = [it for it in change.files if _is_under(it, places)]
    folders = [it for it in FOLDERS if {".", it} & {name.partition("/")[0] for name in places}]
    # All revisions of a patch share a baseline, so the files that the patch leaves alone are read
    # there and cached. folio_storm's own kernel patches are left out of that baseline too.
    baseline = reading(replace(target, kernel="stock"), change.before)
    source = baseline if baseline.dead else tree
    old = source.calls([it for it in source.files(folders) if _is_under(it, places)])
    calls = [it for it in old if it["file"] not in change.files]
    # The patch may have made a helper into a macro.
    gone = source.protocol["helpers"].keys() - tree.protocol["helpers"].keys()
    stale = {it["file"] for it in calls if it["callee"] in gone and it["is_compiled"]}
    again = tree.calls([*changed, *sorted(stale)], always=True)
    # A file that no longer compiles keeps the sites that it had.
    stale &= {it["file"] for it in again if it["is_compiled"]}
    calls = [it for it in calls if it["file"] not in stale]
    calls += (it for it in again if it["file"] in stale or it["file"] in change.files)
    return _judged(tree, calls, [it for it in old if it["file"] in change.files])


def of_a_patch(target: Target, before: Reading, after: Reading) -> Audit:
    """Audit the sites that the patch is responsible for, in a tree whose dead value is not 0."""
    if before.dead != after.dead:
        return whole(target, after)
    if before.protocol["behaviour"] != after.protocol["behaviour"]:
        old, new = whole(target, before), whole(target, after)
    else:
        changed = after.library.change.theirs.files
        calls = before.calls(changed, always=True)
        old, new = _judged(before, calls), _judged(after, after.calls(changed, always=True), calls)

    def shape(site: Site) -> object:
        return site.file, site.function, site.call, site.status

    # Each site of the baseline cancels one similar site, even if the lines have moved.
    excuses, sites = Counter(map(shape, old.sites)), []
    for site in new.sites:
        excuses[shape(site)] -= 1
        if excuses[shape(site)] < 0:
            sites.append(site)
    return replace(new, sites=sites)
