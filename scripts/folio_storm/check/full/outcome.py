# SPDX-License-Identifier: GPL-2.0
"""The result of one step in a booted kernel."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...errors import GuestError, HangError, SplatError
from ...loads.comparison import Ending, History, Judgement
from ...schema import Finding, violation
from ...verdict import Verdict

EVIDENCE_LINES = 8


@dataclass(frozen=True)
class Program:
    """One program of a suite, with its runs and the judgement on them."""

    suite: str
    name: str
    history: History
    judgement: Judgement

    @property
    def sentence(self) -> str:
        return f"{self.name} {self.judgement.detail}"

    @property
    def passed_at_once(self) -> bool:
        return self.history.first.ending == Ending.PASSED

    def json(self) -> dict[str, object]:
        first = self.history.first
        return {
            "suite": self.suite,
            "name": self.name,
            "ending": first.ending,
            "status": first.status,
            "log": str(first.log) if first.log else None,
            "reruns": [it.ending for it in self.history.reruns],
            "baseline": [it.ending for it in self.history.baseline],
            "verdict": self.judgement.verdict,
            "detail": self.sentence,
        }


@dataclass(frozen=True)
class Outcome:
    summary: str
    violations: Sequence[Finding] = ()
    # Why the step is inconclusive.
    doubt: str | None = None
    # What the table shows for a step that has no verdict, such as "reproduced".
    label: str | None = None
    # A replay gives the kind and the race of its finding, and whether that happened again.
    replayed: tuple[tuple[str, str], bool] | None = None
    # The step that judges a suite lists the suite's programs.
    programs: Sequence[Program] = ()

    @classmethod
    def unsure(cls, why: str, label: str | None = None) -> "Outcome":
        return cls(why, doubt=why, label=label)

    @classmethod
    def of_all(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        """Merges the outcomes of the parts of one step."""
        worst = Verdict.worst(it.verdict for it in outcomes)
        summaries = dict.fromkeys(it.summary for it in outcomes if it.verdict == worst)
        summary = "; ".join(summaries) if worst != Verdict.PASS else next(iter(summaries))
        doubt = next((it.doubt for it in outcomes if it.doubt), None)
        return cls(summary, [found for it in outcomes for found in it.violations], doubt)

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(failed=bool(self.violations), doubted=bool(self.doubt))


@dataclass(frozen=True)
class Step:
    name: str
    outcome: Outcome
    allow: Collection[str]
    elapsed_ns: int

    @property
    def is_allowed(self) -> bool:
        kinds = {it["kind"] for it in self.outcome.violations}
        return bool(kinds) and kinds <= set(self.allow)

    @property
    def verdict(self) -> str:
        return self.outcome.label or ("allowed" if self.is_allowed else self.outcome.verdict)

    @property
    def doubt(self) -> str | None:
        """Why the step is inconclusive. An allowed violation does not cancel a doubt."""
        return self.outcome.doubt if self.is_allowed or not self.outcome.violations else None

    def json(self) -> dict[str, object]:
        return {
            "name": self.name,
            "verdict": self.verdict,
            "summary": self.outcome.summary,
            "violations": list(self.outcome.violations),
            "elapsed_ns": self.elapsed_ns,
        }


def of_error(error: GuestError | SplatError, finished: bool = False) -> Outcome:
    """Turns a hang, a crash or a kernel warning into a violation.

    `finished` says whether the step had done all its work by then.
    """
    headline, *console = str(error).splitlines()
    # The first warnings explain the most. After a hang, the console's last lines do.
    if isinstance(error, HangError):
        kind, summary, evidence = "hang", "the guest hung", console[-EVIDENCE_LINES:]
    elif isinstance(error, SplatError):
        kind, summary, evidence = "assertion", "the kernel warned", console[:EVIDENCE_LINES]
    else:
        kind, summary, evidence = "crash", "the guest died", console[:EVIDENCE_LINES]
    doubt = None if finished else f"{summary} before the step was over"
    return Outcome(summary, [violation(kind, "\n".join([headline, *evidence]))], doubt)
