# SPDX-License-Identifier: GPL-2.0
"""Runs loads on the baseline, the kernel without the user's change, which is built on demand."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...loads import table
from ...loads.program import Work
from ...schema import Finding, violation
from ...steps import say
from ...track import subject
from ...track.tracker import Disturbance
from ...userspace.changes import Changed
from . import passes
from .guests import Guests
from .outcome import Outcome
from .session import Session

MOST_LISTED = 6


@contextmanager
def session(patched: Session, changed: Sequence[Changed], folder: Path) -> Iterator[Session]:
    built = subject.baseline(patched.subject, changed, folder)
    with Guests(built.target, built.kernel, folder, ()) as guests:
        yield Session(guests, built, {}, patched.seed, patched.command)


def _listed(works: dict[Work, str]) -> Iterator[str]:
    for work, error in list(works.items())[:MOST_LISTED]:
        yield f"{work.what}, for {work.kind}" + (f" ({error})" if error else "")
    if len(works) > MOST_LISTED:
        yield f"and {len(works) - MOST_LISTED} more"


def progress(patched: Session, changed: Sequence[Changed] | None, folder: Path) -> Outcome:
    """Looks for operations that succeed on the baseline and fail on the patched kernel.

    That is the only symptom of a wrong expected count, which leaks nothing. `changed` is None if
    there is no baseline.
    """
    undone = {name: dict(works) for name, works in patched.undone.items() if works}
    if not undone:
        return Outcome("every operation of the loads succeeded")
    if changed is None:
        works = "; ".join(line for it in undone.values() for line in _listed(it))
        return Outcome.unsure(f"there is no baseline to compare these failures with: {works}")
    say("some operations of the loads failed, so trying them on the kernel without the patch")
    found: list[Finding] = []
    with session(patched, changed, folder) as before:
        for load in table.named(undone):
            outcome = before.run(job := before.job(load, Disturbance()))
            if outcome.violations or outcome.doubt:
                return Outcome.unsure(f"{load.name} did not finish on the baseline")
            lost = {k: v for k, v in undone[load.name].items() if k not in before.undone[load.name]}
            if lost:
                detail = ["these operations succeed on the baseline, and fail with the patch:"]
                stalled = violation("no_progress", "\n".join([*detail, *_listed(lost)]))
                found.append(patched.complete(stalled, job))
    return Outcome("no_progress" if found else "what failed also fails on the baseline", found)


def coverage(patched: Session, changed: Sequence[Changed], folder: Path) -> object:
    """Returns the baseline's coverage under the loads that have reached the changed code."""
    say("running the kernel without the patch, to see whether the loads reach the removed code")
    loads = passes.reaching(patched, table.LOADS)
    with session(patched, changed, folder) as before:
        for disturbance in (Disturbance(), Disturbance(marked=True), passes.FAULTS):
            passes.run(before, [before.job(it, disturbance) for it in loads])
        return before.coverage()
