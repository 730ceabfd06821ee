# SPDX-License-Identifier: GPL-2.0
"""The input of a judge, and the report that it returns."""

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
    """How a changed function was judged. The strongest evidence comes first."""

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
    # The kinds of violation that are listed but do not affect the verdict.
    allow: Collection[str]
    # Returns the directory for results, and creates it on the first call.
    folder: Callable[[], Path]
    # The functions whose raw counts the user vouches for.
    reviews: Reviews = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    # The text to print. It does not include a verdict.
    text: str = ""
    violations: Sequence[Finding] = ()
    # The kinds of violation that the verdict's line names.
    kinds: Sequence[str] = ()
    # The reasons why the judge could not finish. Any doubt rules out a pass.
    doubts: Sequence[Remark] = ()
    notes: Sequence[Remark] = ()
    # What the patch changes. Only the first judge fills this in.
    changed: Sequence[Changed] = ()
    # For each changed function: None if this judge covered the whole change, or else why it did
    # not.
    functions: Mapping[Key, str | None] = field(default_factory=dict)
    # The JSON fields that this judge adds.
    fields: Mapping[str, object] = field(default_factory=dict)
    # Whether this judge reproduced an earlier judge's violation, by that violation's kind and race.
    reproduced: Mapping[tuple[str, str], bool] = field(default_factory=dict)
    # The sites that the patch is responsible for, if the dead value is not 0.
    audit: Audit | None = None
    # The file and line of every stack frame, inlined or not, of each refcount operation that ran
    # under the tracker with no finding.
    ran_sites: Collection[tuple[str, int]] = ()
