# SPDX-License-Identifier: GPL-2.0
"""What a judge is given, and what it gives back."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from ..analyze.raw.audit import Audit, Reviews
from ..patches.change import Change
from ..races.explorer import Remark
from ..schema import Finding
from ..target import Target
from ..userspace.changes import Changed, Key, Trees


class Status(StrEnum):
    """What became of a changed function. The strongest evidence comes first."""

    UNRELATED = "unrelated"
    EXPLORED = "explored"
    RAN = "ran"
    ANALYZED = "analyzed"
    NOT_JUDGED = "not_judged"


@dataclass(frozen=True)
class Case:
    target: Target
    change: Change
    trees: Trees
    # The kinds of violation that are listed, and do not decide the verdict.
    allow: Collection[str]
    # Makes the folder for results, the first time that it is called.
    folder: Callable[[], Path]
    # The functions whose raw counts the user vouches for.
    reviews: Reviews = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    # What to print. It names no verdict.
    text: str = ""
    violations: Sequence[Finding] = ()
    # The kinds of those that the verdict's line names.
    kinds: Sequence[str] = ()
    # What kept the judge from finishing. Any of these rules out a pass.
    doubts: Sequence[Remark] = ()
    notes: Sequence[Remark] = ()
    # What the patch changes, from the judge that works that out.
    changed: Sequence[Changed] = ()
    # For a changed function: None if this judge has seen all of the change, or else why not.
    functions: Mapping[Key, str | None] = field(default_factory=dict)
    # Its own fields of the JSON.
    fields: Mapping[str, object] = field(default_factory=dict)
    # Whether it could repeat an earlier judge's violation, by that one's kind and race.
    reproduced: Mapping[tuple[str, str], bool] = field(default_factory=dict)
    # The raw counts that the patch has to answer for, if dead pages do not rest at 0.
    audit: Audit | None = None
    # The file and line of every frame, inlined ones included, of each operation on a count that
    # ran under the tracker with no finding.
    ran_sites: Collection[tuple[str, int]] = ()
