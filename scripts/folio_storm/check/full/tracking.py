# SPDX-License-Identifier: GPL-2.0
"""Starts a session and makes its report, for both `check --full` and `track`."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from ... import report
from ...loads import program, table
from ...loads.table import Load
from ...races.explorer import Remark, Where
from ...schema import UNEXPLORED
from ...target import STDIN, Target
from ...track import call_sites
from ...track.subject import Subject
from ...userspace.changes import Changed
from ...verdict import Verdict
from ..case import Report
from . import baseline, text
from .guests import Guests
from .outcome import Outcome, Step
from .session import Session
from .steps import Planned


def functions(changed: Sequence[Changed]) -> list[Changed]:
    """Returns the functions to mark: those that handle pages and whose code has changed."""
    return [it for it in changed if it.related and it.is_function and not it.same_code]


def _command(target: Target) -> list[str]:
    """Returns the `track` command that boots the kernel which the user has named."""
    usual, words = Target(), ["folio-storm", "track"]
    for name in "machine kernel series source kdir range baseline cpus memory nodes".split():
        if (value := getattr(target, name)) != getattr(usual, name):
            words += [f"--{name}", str(value)]
    words += (f"--{it}" for it in ("committed", "incomplete", "emulate") if getattr(target, it))
    repeated: dict[str, Sequence[object]] = {"--patch": target.patches, "--config": target.configs}
    repeated |= {"--append": target.append, "--skip": target.skip, "--pick": target.pick}
    for flag, values in repeated.items():
        words += (word for it in values for word in (flag, "-" if it == STDIN else str(it)))
    return words


def begin(
    guests: Guests, asked: Target, subject: Subject, changed: Sequence[Changed], seed: int | None
) -> Session:
    """Starts a session. `asked` is the target as the user gave it, for commands that repeat it."""
    places = {it.name: Where(file=it.file, line=it.line, function=it.name) for it in changed}
    chosen = random.getrandbits(32) if seed is None else seed
    return Session(guests, subject, places, chosen, _command(asked))


def possible(session: Session, loads: Sequence[Load]) -> list[Load]:
    """Returns the loads that the kernel can run, the likeliest to reach the changed code first."""
    usable = (it for it in loads if session.subject.kernel.has(it.needs))
    return table.aimed_first(usable, (it["file"] for it in session.changed.values()))


def with_progress(
    session: Session, planned: Iterator[Planned], changed: Sequence[Changed] | None, folder: Path
) -> Iterator[Planned]:
    """Adds the step `progress` after the first pass, if nothing disturbed that pass."""
    yield next(planned)
    if session.undone:
        yield "progress", partial(baseline.progress, session, changed, folder)
    yield from planned


def until_failure(planned: Iterable[Planned]) -> Iterator[Planned]:
    """Ends the plan after the first step with a violation that is not allowed."""
    outcomes: list[Outcome] = []

    def noting(work: Callable[[], Outcome]) -> Outcome:
        outcomes.append(work())
        return outcomes[-1]

    for name, work in planned:
        if any(not it["allowed"] for outcome in outcomes for it in outcome.violations):
            return
        yield name, partial(noting, work)


def _remarks(session: Session, reach: call_sites.Reach | None) -> Iterator[str]:
    if reach and reach.reached:
        built, reached = len(reach.built), len(reach.reached)
        yield (
            f"The tracker saw {reached} of the {report.count(built, 'call site')} in mm/ that "
            f"change a refcount ({reached / built:.0%})."
        )
    target = session.guests.target
    if program.safe_target(target).cpu_count < target.cpu_count and session.has_run_a_load:
        yield "The loads ran on 1 CPU, because with more User-Mode Linux loses writes to mappings."
    if session.subject.marks.units and (loads := [it for it, hits in session.hits.items() if hits]):
        yield f"These loads reached the changed functions: {', '.join(loads)}."


def to_report(session: Session, made: Sequence[Step], left_out: Sequence[str]) -> Report:
    guests, symbols = session.guests, session.subject.symbols
    found = [
        {**UNEXPLORED, "site": None, **it, "step": step.name}
        | {"allowed": it["kind"] in guests.allow}
        for step in made
        for it in step.outcome.violations
    ]
    reach = call_sites.reach(symbols, session.call_sites)
    places = symbols.calls(session.call_sites if not found else ()).values()
    programs = [it for step in made for it in step.outcome.programs]
    excused = (it for it in programs if it.judgement.verdict == Verdict.PASS)
    return Report(
        text=text.report(made, guests, left_out, list(_remarks(session, reach))),
        violations=found,
        kinds=[str(it["kind"]) for it in found],
        doubts=[Remark(detail=f"{it.name}: {it.doubt}", site=None) for it in made if it.doubt],
        notes=[Remark(detail=it.sentence, site=None) for it in excused if not it.passed_at_once],
        reproduced=dict(it.outcome.replayed for it in made if it.outcome.replayed),
        ran_sites={(it["file"], it["line"]) for frames in places for it in frames},
        fields={
            "machine": guests.description,
            "steps": [it.json() for it in made],
            "left_out": left_out,
            "programs": [it.json() for it in programs],
            "seed": session.seed,
            "tracker": dict(session.counters),
            "call_sites": reach
            and {
                "built": len(reach.built),
                "reached": len(reach.reached),
                "missed": [f"{a}:{b}" for a, b in sorted({*reach.built} - {*reach.reached})],
            },
        },
    )
