# SPDX-License-Identifier: GPL-2.0
"""Runs loads under the tracker in one guest, and records which changed code they reach."""

import shlex
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ...guest import Guest
from ...loads import program, suites
from ...loads.comparison import Run
from ...loads.program import Tally, Work
from ...loads.table import SUITES, Load
from ...races.explorer import Where
from ...schema import Finding, violation
from ...track import findings, tracker
from ...track.subject import Subject
from ...track.tracker import Disturbance
from .guests import Guests
from .outcome import Outcome


@dataclass(frozen=True)
class Job:
    """A load or a user's command, and how to disturb it."""

    name: str
    # The arguments that make `folio-storm track` run this job.
    arguments: Sequence[str]
    run: Callable[[Guest], Tally]
    disturbance: Disturbance
    load: Load | None = None


@dataclass
class Session:
    guests: Guests
    subject: Subject
    # Where each changed function starts.
    changed: Mapping[str, Where]
    seed: int
    # The first arguments of a `folio-storm track` command that boots the same kernel.
    command: Sequence[str]
    # The marks that each job has hit.
    hits: dict[str, Counter[int]] = field(default_factory=dict)
    # For each job, the operations that the kernel failed to do when nothing disturbed it.
    undone: dict[str, Mapping[Work, str]] = field(default_factory=dict)
    # For each suite, how its programs ended when it last ran.
    programs: dict[Load, Mapping[str, Run]] = field(default_factory=dict)
    counters: Counter[str] = field(default_factory=Counter)
    call_sites: set[str] = field(default_factory=set)
    has_run_a_load: bool = False
    # The guest whose tracker is on, and that tracker's last result.
    _last: tuple[Guest, Any] | None = None

    def job(
        self, load: Load, disturbance: Disturbance, seconds: float = 0, only: Collection[str] = ()
    ) -> Job:
        """Returns the job that runs `load`. `only` chooses among the programs of a suite."""
        arguments = [load.name, *(["--seconds", f"{seconds:g}"] if seconds else [])]
        wanted = {
            "retry": not disturbance,
            "faults": disturbance.faults,
            "rival": disturbance.rival,
        }
        flags = [flag for flag, is_set in wanted.items() if is_set]

        def run(guest: Guest) -> Tally:
            if load in SUITES:
                return suites.run(guest, self.guests.patience, load, seconds, only)
            return program.run(guest, self.guests.patience, load.name, seconds, *flags)

        return Job(load.name, arguments, run, disturbance, load)

    def reached(self, job: Job) -> dict[str, Where]:
        """Returns the changed functions that a job has called, or may have called if unmarked.

        The functions in the files that the job's load exercises come first.
        """
        entries = self.subject.marks.entries(self.subject.kernel)
        called = {entries[it] for it in self.hits.get(job.name, ()) if it in entries}
        unmarked = self.changed.keys() - entries.values()
        found = [it for name, it in self.changed.items() if name in called | unmarked]
        found.sort(key=lambda it: not (job.load and job.load.aims_at(it["file"])))
        return {it["function"]: it for it in found}

    def repeat(self, job: Job) -> str:
        seed = ["--seed", str(self.seed)] if job.disturbance else []
        return shlex.join([*self.command, *job.disturbance.flags, *seed, *job.arguments])

    def complete(self, found: Finding, job: Job) -> Finding:
        """Adds the fields that every violation found under the tracker has."""
        return {
            **findings.blamed([], self.reached(job)),
            **found,
            "load": job.name,
            "command": self.repeat(job),
            "allowed": found["kind"] in self.guests.allow,
        }

    def _account(self, job: Job, guest: Guest, result: Any) -> None:
        """Adds the job's share of the tracker's counts, which are totals since it was turned on."""
        marks, counters = tracker.marks(result), Counter(result["counters"])
        if self._last and self._last[0] is guest:
            marks -= tracker.marks(self._last[1])
            counters -= Counter(self._last[1]["counters"])
        self.hits.setdefault(job.name, Counter()).update(marks)
        self.counters.update(counters)
        self._last = guest, result

    def _work(self, job: Job, guest: Guest) -> Outcome:
        tracker.turn_on(guest, job.disturbance, self.seed, self.guests.patience)
        tally = job.run(guest)
        result = tracker.scan(guest, self.guests.patience)
        self._account(job, guest, result)
        if job.load and tally.programs:
            self.programs[job.load] = tally.programs
        elif not job.disturbance:
            self.undone[job.name] = tally.undone
        changed, symbols = self.reached(job), self.subject.symbols
        found = findings.placed(result["violations"]["list"], symbols, changed)
        for work, message in list(tally.wrong_data.items())[:1]:
            detail = f"the load read wrong data from {work.kind} in its step '{work.what}'"
            found.append(violation("wrong_folio", f"{detail}: {message}"))
        doubt = tally.failure or (result["reason"] if not found else None)
        return Outcome("", found, doubt and f"{job.name}: {doubt}")

    def run(self, job: Job) -> Outcome:
        is_load = job.load is not None
        self.has_run_a_load |= is_load
        outcome = self.guests.attempt(partial(self._work, job), is_load)
        if not outcome.violations:
            return outcome
        console, symbols = self.guests.console(), self.subject.symbols
        # A guest that has died cannot say which changed functions it ran.
        changed = self.reached(job) or self.changed
        tracked = [it for it in outcome.violations if "rule" in it]
        if not tracked:
            tracked = findings.placed(tracker.logged(console), symbols, changed)
        others = [
            {**it, **findings.of_splat(console, symbols, changed)}
            for it in outcome.violations
            if "rule" not in it
        ]
        return replace(outcome, violations=[self.complete(it, job) for it in (*tracked, *others)])

    def coverage(self) -> object:
        """Returns the marks that any job has hit, in the form that the analyzer reads."""
        ran = {number for hits in self.hits.values() for number in hits}
        return self.subject.marks.hit(self.subject.kernel, ran, self.subject.inserted)

    def note_call_sites(self) -> None:
        """Records the call sites that have run, unless a finding has ended the guest."""
        if self._last and self._last[0].alive:
            self.call_sites.update(tracker.call_sites(self._last[0]))
