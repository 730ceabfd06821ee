# SPDX-License-Identifier: GPL-2.0
"""What only the kernel without the user's change can show. It is built when it is first needed."""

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
    """A wrong expected count leaks nothing. It only keeps work from getting done.

    `changed` is None if there is no baseline to ask whether the work can be done at all.
    """
    undone = {name: dict(works) for name, works in patched.undone.items() if works}
    if not undone:
        return Outcome("the loads got all their work done")
    if changed is None:
        works = "; ".join(line for it in undone.values() for line in _listed(it))
        return Outcome.unsure(f"the kernel did not {works}")
    say("some work was not done, so trying the kernel without the patch")
    found: list[Finding] = []
    with session(patched, changed, folder) as before:
        for load in table.named(undone):
            outcome = before.run(job := before.job(load, Disturbance()))
            if outcome.violations or outcome.doubt:
                return Outcome.unsure(f"{load.name} did not finish on the baseline")
            lost = {k: v for k, v in undone[load.name].items() if k not in before.undone[load.name]}
            if lost:
                detail = ["the baseline does this work, and the patched kernel does not:"]
                stalled = violation("no_progress", "\n".join([*detail, *_listed(lost)]))
                found.append(patched.complete(stalled, job))
    return Outcome("no_progress" if found else "the baseline gets no more done", found)


def coverage(patched: Session, changed: Sequence[Changed], folder: Path) -> object:
    """The baseline's marks, under the loads that have reached the changed code."""
    say("running the kernel without the patch, to see what the removed code did")
    loads = passes.reaching(patched, table.LOADS)
    with session(patched, changed, folder) as before:
        for disturbance in (Disturbance(), Disturbance(marked=True), passes.FAULTS):
            passes.run(before, [before.job(it, disturbance) for it in loads])
        return before.coverage()
