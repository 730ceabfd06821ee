# SPDX-License-Identifier: GPL-2.0
"""The step that judges a suite's programs, by running again those that did not pass."""

from collections.abc import Collection, Mapping
from pathlib import Path

from ...loads import comparison
from ...loads.comparison import History, Run, Tested
from ...loads.table import Load
from ...schema import Finding, violation
from ...steps import say
from ...track.findings import REGRESSION
from ...track.tracker import Disturbance
from ...verdict import Verdict
from . import baseline
from .outcome import Outcome, Program
from .session import Session

# The most times that a program runs again on each kernel.
TRIES = 2


def _rerun(
    session: Session, suite: Load, seconds: float, names: Collection[str]
) -> tuple[Outcome, Mapping[str, Run]]:
    """Runs the programs undisturbed in a new guest, which no earlier program has affected."""
    session.guests.shut_down()
    session.programs.pop(suite, None)
    outcome = session.run(session.job(suite, Disturbance(), seconds, names))
    return outcome, session.programs.get(suite, {})


def _on_the_same_kernel(
    session: Session, suite: Load, seconds: float, histories: Mapping[str, History]
) -> Outcome:
    for _ in range(TRIES):
        if names := [name for name, it in histories.items() if it.needs_rerun]:
            say("running the programs that did not pass again, with no disturbance")
            outcome, runs = _rerun(session, suite, seconds, names)
            for name, run in runs.items():
                histories[name].reruns.append(run)
            if outcome.verdict != Verdict.PASS:
                return outcome
    return Outcome("")


def _on_the_baseline(
    patched: Session, suite: Load, seconds: float, histories: Mapping[str, History], folder: Path
) -> None:
    if not (names := [name for name, it in histories.items() if it.needs_baseline]):
        return
    say("running the programs that did not pass on the kernel without the patch")
    # Without marks, the baseline is a kernel that every patch to the same tree can share.
    with baseline.session(patched, (), folder) as before:
        for _ in range(TRIES):
            outcome, runs = _rerun(before, suite, seconds, names)
            if outcome.verdict != Verdict.PASS:
                return
            for name, run in runs.items():
                histories[name].baseline.append(run)


def judge(
    session: Session, suite: Load, seconds: float, disturbed: bool, tested: Tested, folder: Path
) -> Outcome:
    """Judges the suite's first run, which `session` has made."""
    histories = {name: History(run, disturbed) for name, run in session.programs[suite].items()}
    rerun = _on_the_same_kernel(session, suite, seconds, histories)
    if tested == Tested.HAS_BASELINE and rerun.verdict == Verdict.PASS:
        _on_the_baseline(session, suite, seconds, histories, folder)
    programs = [
        Program(suite.name, name, it, comparison.judge(it, tested))
        for name, it in histories.items()
    ]
    found: list[Finding] = list(rerun.violations)
    doubts = [rerun.doubt] if rerun.doubt else []
    for program in programs:
        if program.judgement.verdict == Verdict.FAIL:
            regression = violation(REGRESSION, program.sentence)
            found.append(session.complete(regression, session.job(suite, Disturbance(), seconds)))
        elif program.judgement.verdict == Verdict.INCONCLUSIVE:
            doubts.append(program.sentence)
    passed = sum(it.has_passed for it in histories.values())
    summary = f"{passed} of {len(histories)} programs passed"
    if not comparison.enough_passed(histories.values()):
        summary = f"only {summary}"
        doubts.insert(0, summary)
    return Outcome(rerun.doubt or summary, found, "; ".join(doubts) or None, programs=programs)
