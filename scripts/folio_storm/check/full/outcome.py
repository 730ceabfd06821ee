# SPDX-License-Identifier: GPL-2.0
"""What one step in a booted kernel comes to."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...errors import GuestError, HangError, SplatError
from ...schema import Finding, violation
from ...verdict import Verdict

EVIDENCE_LINES = 8


@dataclass(frozen=True)
class Outcome:
    summary: str
    violations: Sequence[Finding] = ()
    # Why the step has not shown all that it is for.
    doubt: str | None = None
    # In place of a verdict, for a step that has none.
    label: str | None = None
    # Of a replay: the kind and the race of the finding, and whether it happened again.
    replayed: tuple[tuple[str, str], bool] | None = None

    @classmethod
    def unsure(cls, why: str, label: str | None = None) -> "Outcome":
        return cls(why, doubt=why, label=label)

    @classmethod
    def of_all(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        """For a step that has several parts."""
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
        """A step that an allowed violation has cut short has not passed."""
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
    """The guest hung, died or splatted, before or after the step's work had `finished`."""
    headline, *console = str(error).splitlines()
    # Splats come first to last, and a console without any is quoted by its end.
    if isinstance(error, HangError):
        kind, summary, evidence = "hang", "the guest hung", console[-EVIDENCE_LINES:]
    elif isinstance(error, SplatError):
        kind, summary, evidence = "assertion", "the kernel splatted", console[:EVIDENCE_LINES]
    else:
        kind, summary, evidence = "crash", "the guest died", console[:EVIDENCE_LINES]
    doubt = None if finished else f"{summary} before the step was over"
    return Outcome(summary, [violation(kind, "\n".join([headline, *evidence]))], doubt)
