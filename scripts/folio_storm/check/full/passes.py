# SPDX-License-Identifier: GPL-2.0
"""The passes over the loads: first undisturbed, and then with each kind of disturbance."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

from ... import report
from ...loads.table import Load
from ...track.tracker import Disturbance
from .outcome import Outcome
from .session import Job, Session
from .steps import Planned

SPURIOUS = Disturbance(spurious_every=40)
FAULTS = Disturbance(faults=True)
# Each pass has a step's name, a disturbance, and the seconds to share among the loads that reach
# changed code. These passes run only such loads.
AIMED = (
    ("changed code, each access", Disturbance(marked=True), 16),
    ("changed code, delays", Disturbance(delay_us=500, rival=True), 10),
)
# These passes also run every other load once.
EVERYWHERE = (
    ("loads, spurious references", SPURIOUS, 8),
    ("loads, with a rival", Disturbance(rival=True), 0),
    ("loads, allocation faults", FAULTS, 10),
)
MOST_AIMED = 4


def reaching(session: Session, loads: Sequence[Load]) -> list[Load]:
    """Chooses a few loads, each time the one that hits the most marks not yet covered."""
    left = [it for it in loads if session.hits.get(it.name)]
    chosen: list[Load] = []
    covered: set[int] = set()

    def worth(load: Load) -> tuple[int, int, int]:
        hits = session.hits[load.name]
        return len(hits.keys() - covered), len(hits), hits.total()

    while left and len(chosen) < MOST_AIMED:
        chosen.append(best := max(left, key=worth))
        left.remove(best)
        covered |= session.hits[best.name].keys()
    return chosen


def _shares(loads: Sequence[Load], seconds: float) -> dict[Load, float]:
    """Divides `seconds` among the loads, so that an earlier load gets more."""
    weights = range(len(loads), 0, -1)
    return {
        it: round(seconds * weight / sum(weights), 1)
        for it, weight in zip(loads, weights, strict=True)
    }


def run(session: Session, jobs: Sequence[Job]) -> Outcome:
    """Runs the jobs up to the first violation that is not allowed, which may corrupt the kernel."""
    before, outcomes = Counter(session.counters), []
    for job in jobs:
        outcomes.append(outcome := session.run(job))
        if any(not it["allowed"] for it in outcome.violations):
            break
    session.note_call_sites()
    merged, counted = Outcome.of_all(outcomes), session.counters - before
    if kinds := dict.fromkeys(it["kind"] for it in merged.violations):
        summary = ", ".join(kinds)
    elif jobs[0].disturbance.spurious_every or jobs[0].disturbance.marked:
        summary = report.count(counted["spurious_references"], "spurious reference")
    elif jobs[0].disturbance.delay_us:
        summary = report.count(counted["delays"], "delay")
    else:
        summary = report.count(counted["events"], "refcount event")
    return Outcome(merged.doubt or summary, merged.violations, merged.doubt)


def plan(session: Session, loads: Sequence[Load]) -> Iterator[Planned]:
    """Yields the passes lazily, since each depends on the code that the earlier ones reached."""
    yield "loads", partial(run, session, [session.job(it, Disturbance()) for it in loads])
    for name, disturbance, seconds in (*AIMED, *EVERYWHERE):
        times = _shares(reaching(session, loads), seconds)
        if (name, disturbance, seconds) in EVERYWHERE:
            times |= {it: 0 for it in loads if it not in times}
        if times and is_possible(session, disturbance):
            jobs = [session.job(it, disturbance, time) for it, time in times.items()]
            yield name, partial(run, session, jobs)


def is_possible(session: Session, disturbance: Disturbance) -> bool:
    return not disturbance.faults or session.subject.kernel.has("FAULT_INJECTION_DEBUG_FS")
