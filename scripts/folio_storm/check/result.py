# SPDX-License-Identifier: GPL-2.0
"""Combines the judges' reports into a status for each changed function, and into a verdict."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..analyze.raw.audit import Audit
from ..patches.change import Change
from ..races import cures, explorer
from ..races.explorer import Remark, Where
from ..schema import Finding
from ..userspace.changes import Changed
from ..verdict import Verdict
from .case import Report, Status

PASSING = frozenset({Status.UNRELATED, Status.EXPLORED, Status.RAN})


@dataclass(frozen=True)
class Function:
    changed: Changed
    status: Status
    # Why the function did not get a better status.
    reason: str | None = None


@dataclass(frozen=True)
class Result:
    change: Change
    # Each judge's report, by the status that the judge gives.
    reports: Mapping[Status, Report]
    # The statuses that pass in addition to PASSING.
    accepted: Collection[Status]
    elapsed_ns: int

    def _judged(self, changed: Changed) -> Function:
        if not changed.related:
            return Function(changed, Status.UNRELATED)
        if changed.gap:
            return Function(changed, Status.NOT_JUDGED, changed.gap)
        reasons: list[str] = []
        for status in Status:
            if changed.key in (said := self.reports.get(status, Report()).functions):
                if not (reason := said[changed.key]):
                    return Function(changed, status, "; ".join(reasons) or None)
                reasons.append(reason)
        return Function(changed, Status.NOT_JUDGED, "; ".join(reasons))

    @cached_property
    def functions(self) -> Sequence[Function]:
        """The changed functions. One that only calls renamed code is listed only if explored."""
        judged = (self._judged(it) for report in self.reports.values() for it in report.changed)
        return [
            it
            for it in judged
            if it.status == Status.EXPLORED or it.changed.gap or not it.changed.same_code
        ]

    @cached_property
    def blocking(self) -> Sequence[Function]:
        """The functions whose status prevents a pass."""
        passing = PASSING | (set(self.accepted) - {Status.NOT_JUDGED})
        return [it for it in self.functions if it.status not in passing]

    @cached_property
    def violations(self) -> Sequence[Finding]:
        tried = {
            key: it for report in self.reports.values() for key, it in report.reproduced.items()
        }
        found = (it for report in self.reports.values() for it in report.violations)
        return [
            {
                "function": it["site"] and it["site"]["function"],
                "cure": cures.cure(it["kind"]),
                **it,
            }
            | ({"reproduced": tried[key]} if (key := (it["kind"], it["race"])) in tried else {})
            for it in found
        ]

    @cached_property
    def audit(self) -> Audit | None:
        ran = {it for report in self.reports.values() for it in report.ran_sites}
        return next((it.audit.tracked(ran) for it in self.reports.values() if it.audit), None)

    @cached_property
    def fields(self) -> Mapping[str, Any]:
        """The JSON fields that the judges add."""
        return {key: it for report in self.reports.values() for key, it in report.fields.items()}

    @cached_property
    def doubts(self) -> Sequence[Remark]:
        doubts = [it for report in self.reports.values() for it in report.doubts]
        for function in self.blocking:
            changed = function.changed
            state = (
                "was only analyzed" if function.status == Status.ANALYZED else "cannot be judged"
            )
            site = Where(file=changed.file, line=changed.line, function=changed.name)
            doubts.append(Remark(detail=f"{changed.label} {state}: {function.reason}", site=site))
        return [*doubts, *(self.audit.doubts if self.audit else ())]

    @property
    def verdict(self) -> Verdict:
        failed = any(not it["allowed"] for it in self.violations)
        return Verdict.of(failed=failed, doubted=bool(self.doubts))

    @property
    def kinds(self) -> Iterator[str]:
        """The kinds of violation to name on the verdict's line."""
        allowed = {it["kind"] for it in self.violations if it["allowed"]}
        named = (kind for report in self.reports.values() for kind in report.kinds)
        return (it for it in named if self.verdict != Verdict.FAIL or it not in allowed)

    @property
    def counts(self) -> Mapping[Status, int]:
        counts = Counter(it.status for it in self.functions)
        return {status: counts[status] for status in Status if counts[status]}

    def _lines(self, statuses: Collection[Status]) -> dict[str, list[int]]:
        files: dict[str, list[int]] = {}
        for changed in (it.changed for it in self.functions if it.status in statuses):
            files.setdefault(changed.file, []).extend(changed.lines or [changed.line])
        return files

    def json(self) -> dict[str, object]:
        """Return the result that check.rst describes. Fields may be added, but never changed."""
        found, unsure = list(self.violations), self.verdict == Verdict.INCONCLUSIVE
        left = self._lines({Status.ANALYZED, Status.NOT_JUDGED})
        return {
            "schema": 1,
            "kind": "check",
            "verdict": self.verdict,
            "reason": "; ".join(map(explorer.describe, self.doubts)) if unsure else None,
            "judged": list(self.change.description),
            "functions": [
                {"name": it.changed.name, "file": it.changed.file, "line": it.changed.line}
                | {"status": it.status, "reason": it.reason}
                for it in self.functions
            ],
            "violations": {
                "total": len(found),
                "unknown": sum(not it["known"] for it in found),
                "list": found,
            },
            "doubts": list(self.doubts),
            "notes": [it for report in self.reports.values() for it in report.notes],
            "lines": {"ran": self._lines({Status.EXPLORED, Status.RAN}), "not_judged": left},
            "not_judged": [f"{file}: {', '.join(map(str, it))}" for file, it in left.items()],
            "raw_counts": self.audit and self.audit.json(),
            **self.fields,
            "elapsed_ns": self.elapsed_ns,
        }
