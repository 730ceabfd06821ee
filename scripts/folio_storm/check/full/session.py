# SPDX-License-Identifier: GPL-2.0
"""Loads under the tracker, one after another in the same guest, and what they have reached."""

import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ...guest import Guest
from ...loads import program, suites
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
    # The words that name it to `folio-storm track`.
    words: Sequence[str]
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
    # The start of a command that tracks the same kernel.
    command: Sequence[str]
    # The marks that each job has hit.
    hits: dict[str, Counter[int]] = field(default_factory=dict)
    # The work that a job did not get done when nothing disturbed it.
    undone: dict[str, Mapping[Work, str]] = field(default_factory=dict)
    counters: Counter[str] = field(default_factory=Counter)
    call_sites: set[str] = field(default_factory=set)
    # The guest whose tracker is on, and that tracker's last result.
    _last: tuple[Guest, Any] | None = None

    def job(self, load: Load, disturbance: Disturbance, seconds: float = 0) -> Job:
        words = [load.name, *(["--seconds", f"{seconds:g}"] if seconds else [])]
        wanted = {
            "retry": not disturbance,
            "faults": disturbance.faults,
            "rival": disturbance.rival,
        }
        flags = [flag for flag, is_set in wanted.items() if is_set]

        def run(guest: Guest) -> Tally:
            if load in SUITES:
                return suites.run(guest, self.guests.patience, load.name, seconds)
            return program.run(guest, self.guests.patience, load.name, seconds, *flags)

        return Job(load.name, words, run, disturbance, load)

    def reached(self, job: Job) -> dict[str, Where]:
        """The changed functions that a job has called. Without marks it may have called any.

        Those in the files that its load is aimed at come first.
        """
        entries = self.subject.marks.entries(self.subject.kernel)
        called = {entries[it] for it in self.hits.get(job.name, ()) if it in entries}
        unmarked = self.changed.keys() - entries.values()
        found = [it for name, it in self.changed.items() if name in called | unmarked]
        found.sort(key=lambda it: not (job.load and job.load.aims_at(it["file"])))
        return {it["function"]: it for it in found}

    def repeat(self, job: Job) -> str:
        seed = ["--seed", str(self.seed)] if job.disturbance else []
        return shlex.join([*self.command, *job.disturbance.flags, *seed, *job.words])

    def complete(self, found: Finding, job: Job) -> Finding:
        """With the fields that each of the tracker's violations has."""
        return {
            **findings.blamed([], self.reached(job)),
            **found,
            "load": job.name,
            "command": self.repeat(job),
            "allowed": found["kind"] in self.guests.allow,
        }

    def _account(self, job: Job, guest: Guest, result: Any) -> None:
        """The tracker's counts are totals since it was turned on."""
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
        if not job.disturbance:
            self.undone[job.name] = tally.undone
        changed, symbols = self.reached(job), self.subject.symbols
        found = findings.placed(result["violations"]["list"], symbols, changed)
        for work, message in list(tally.wrong_data.items())[:1]:
            detail = f"wrong data came from {work.kind} when the kernel had to {work.what}"
            found.append(violation("wrong_folio", f"{detail}: {message}"))
        doubt = tally.failure or (result["reason"] if not found else None)
        return Outcome("", found, doubt and f"{job.name}: {doubt}")

    def run(self, job: Job) -> Outcome:
        outcome = self.guests.attempt(partial(self._work, job))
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
        """The marks that any job has hit, as the analyzer takes them."""
        ran = {number for hits in self.hits.values() for number in hits}
        return self.subject.marks.hit(self.subject.kernel, ran, self.subject.inserted)

    def note_call_sites(self) -> None:
        """Only of a guest that is still up, so that they are the sites which had no finding."""
        if self._last and self._last[0].alive:
            self.call_sites.update(tracker.call_sites(self._last[0]))
