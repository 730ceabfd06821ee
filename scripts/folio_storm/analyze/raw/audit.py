# SPDX-License-Identifier: GPL-2.0
"""Which sites an audit covers, and what settles those that the analyzer could not."""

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
    detail="the value of a dead page could not be found, so the sites that rely on it were not "
    "audited: folio_put() frees no page, leaves a word that a get takes, or cannot be followed",
    site=None,
)
KINDS = ("gettable_dead_page", "lost_reference")

# By file and function, why its sites are safe.
Reviews = Mapping[tuple[str, str], str]


class State(StrEnum):
    """What is known of a site. The worst comes first."""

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
    # The helper that it calls, or what it gives the word's address to.
    call: str
    # "store", "increment", "decrement" or "unknown".
    operation: str
    # Otherwise no config for x86-64 compiles it, and only its text was read.
    compiled: bool
    status: State
    reason: str
    # The violation that it is, if it is broken.
    kind: str | None

    @property
    def where(self) -> Where:
        return Where(file=self.file, line=self.line, function=self.function)


@dataclass(frozen=True)
class Audit:
    # The words at which dead pages may rest.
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
        """`ran` has the lines whose operations the tracker saw, and found nothing wrong with."""

        def settled(site: Site) -> Site:
            is_open = site.status in (State.UNSETTLED, State.REVIEWED)
            # A store that was harmless once may store 0 the next time.
            is_plain = site.operation in ("increment", "decrement")
            if is_open and is_plain and (site.file, site.line) in ran:
                return replace(site, status=State.RAN, reason="it ran under the tracker")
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
            | {"steps": [{"line": it.line, "what": "the word is stored here"}]}
            for it in self.having(State.BROKEN)
        ]
        return findings.violations(found, reading.tree, allow)

    def json(self) -> dict[str, object]:
        return {"dead": list(self.dead), "sites": [asdict(it) for it in self.sites]}


def reviews(name: str) -> Reviews:
    """Reads the file that --reviewed names."""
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
            raise argparse.ArgumentTypeError(f"line {number} of '{name}' is not {form}")
        file, function = place.split()
        found[file, function.removesuffix("()")] = reason.strip()
    return found


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--reviewed",
        type=reviews,
        default={},
        metavar="FILE",
        help="settle the raw counts of the functions that it lists, as FILE FUNCTION: REASON",
    )


def reading(target: Target, change: Change, settings: Settings | None = None) -> Reading:
    return Reading(Library(target, change, settings))


def readings(target: Target, change: Change, trees: Trees) -> list[Reading]:
    """The patched tree under each config that an option of the patch has called for.

    The wide configs are left out, as they turn on what such an option may exclude.
    """
    narrow = [it for it in trees.variants if it.settings.rest == trees.variants[0].settings.rest]
    return [reading(target, change, it.settings) for it in narrow]


def under_its_options(target: Target, change: Change) -> Reading:
    """The patched tree, with the patch's new options on if only they give it a dead value."""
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
    """Every site in those files and folders of a tree whose dead value has been found."""
    change = tree.library.change
    changed = [it for it in change.files if _is_under(it, places)]
    folders = [it for it in FOLDERS if {".", it} & {name.partition("/")[0] for name in places}]
    # Every revision of a patch has the same baseline, so the files that it leaves alone are read
    # there, once. Our own series counts as a patch too.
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
    """The sites that a patch has to answer for, in a tree whose dead value is not 0."""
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

    # Each site of the baseline excuses one like it, though the lines may have moved.
    excuses, sites = Counter(map(shape, old.sites)), []
    for site in new.sites:
        excuses[shape(site)] -= 1
        if excuses[shape(site)] < 0:
            sites.append(site)
    return replace(new, sites=sites)
