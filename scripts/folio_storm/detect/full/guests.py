# SPDX-License-Identifier: GPL-2.0
"""Steps in guests of a kernel that may be broken: a crash fails one step, and not the rest."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypedDict

from ...build.kernel import Kernel
from ...errors import BootError, GuestError, RefusedError, SetupError, SplatError
from ...guest import Guest
from ...schema import Violation
from ...steps import say
from ...target import Target

# Seconds that a boot or a step may take beyond its due, before it is a hang.
PATIENCE = 40
EMULATED_PATIENCE = 180
EVIDENCE_LINES = 8


class Outcome(NamedTuple):
    verdict: str
    summary: str
    violations: Sequence[Violation] = ()


class Step(TypedDict):
    name: str
    # Also "not run", and for a replay of a finding "reproduced" or "not reproduced".
    verdict: str
    summary: str
    violations: list[Violation]
    elapsed_ns: int


def violation(kind: str, detail: str) -> Violation:
    """One that the host has seen, and not the module."""
    return Violation(
        kind=kind,
        known=False,
        defect=None,
        detail=detail,
        thread=None,
        line=None,
        folio=None,
        word=None,
        expected=None,
        found=None,
        at_ns=0,
    )


def _casualty(error: Exception) -> Outcome:
    lines = str(error).splitlines()
    if "did not finish" in lines[0] or "stopped printing" in lines[0]:
        kind, summary = "hang", "the guest hung"
    elif isinstance(error, SplatError):
        kind, summary = "assertion", "the kernel splatted"
    else:
        kind, summary = "crash", "the guest died"
    # Splats come first to last, and a console without any is quoted by its end.
    evidence = lines[1:][-EVIDENCE_LINES:] if kind == "hang" else lines[1:][:EVIDENCE_LINES]
    return Outcome("fail", summary, [violation(kind, "\n".join([lines[0], *evidence]))])


class Guests:
    """Use as a context manager."""

    def __init__(
        self, target: Target, kernel: Kernel, folder: Path, allow: Collection[str]
    ) -> None:
        self.target, self.kernel, self._folder, self._allow = target, kernel, folder, allow
        self._made: list[Guest] = []
        self._guest = self.new()
        self.description = self._guest.describe()
        self.patience = self._guest.boot_timeout
        self.steps: list[Step] = []

    def __enter__(self) -> "Guests":
        return self

    def __exit__(self, *_: object) -> None:
        self._guest.close()

    def new(self, kunit: bool = False) -> Guest:
        """Not yet booted."""
        guest = Guest(self.target, self._folder, load=not kunit, kunit=kunit, built=self.kernel)
        guest.boot_timeout = EMULATED_PATIENCE if guest.emulated else PATIENCE
        self._made.append(guest)
        return guest

    def consoles(self) -> str:
        logs = (guest.log for guest in self._made if hasattr(guest, "log"))
        return "".join(log.read_text(errors="replace") for log in logs)

    def _booted(self) -> Guest:
        if not self._guest.alive:
            if hasattr(self._guest, "log"):
                self._guest = self.new()
            try:
                self._guest.__enter__()
            except BootError as error:
                if self._is_the_kernels_fault(error):
                    raise GuestError(str(error)) from None
                raise
        return self._guest

    def _is_the_kernels_fault(self, lost: BootError) -> bool:
        """Of a boot that left no splat to tell the user's kernel from a bad machine."""
        if self.target.is_ours:
            return False
        began = "Linux version" in self._guest.log.read_text(errors="replace")
        if began and "did not finish" in str(lost):
            return True
        say("the kernel ended without a word, so trying the stock kernel on this machine")
        stock = replace(self.target, source=None, range=None, baseline=None, patches=(), configs=())
        try:
            with Guest(replace(stock, kernel="stock"), self._folder, load=False):
                return True
        except SetupError:
            return False

    def attempt(self, work: Callable[[Guest], Outcome]) -> Outcome:
        try:
            outcome = work(guest := self._booted())
        except RefusedError as error:
            return Outcome("inconclusive", str(error))
        except (GuestError, SplatError) as error:
            self._guest.close()
            return _casualty(error)
        try:
            guest.check()
        except (GuestError, SplatError) as error:
            splat = _casualty(error)
            summary = f"{outcome.summary}; {splat.summary}" if outcome.violations else splat.summary
            outcome = Outcome("fail", summary, [*outcome.violations, *splat.violations])
        if outcome.verdict == "fail":
            guest.close()
        return outcome

    def alone(self, work: Callable[[], Outcome]) -> Outcome:
        """For work that boots a guest of its own."""
        self._guest.close()
        try:
            return work()
        except (GuestError, SplatError) as error:
            return _casualty(error)

    def record(self, name: str, make: Callable[[], Outcome]) -> Step:
        say(f"running {name}")
        began, outcome = time.monotonic_ns(), make()
        kinds = {it["kind"] for it in outcome.violations}
        allowed = outcome.verdict == "fail" and kinds <= set(self._allow)
        step = Step(
            name=name,
            verdict="allowed" if allowed else outcome.verdict,
            summary=outcome.summary,
            violations=list(outcome.violations),
            elapsed_ns=time.monotonic_ns() - began,
        )
        self.steps.append(step)
        return step

    def step(self, name: str, work: Callable[[Guest], Outcome]) -> Step:
        return self.record(name, lambda: self.attempt(work))

    @property
    def has_booted(self) -> bool:
        return self._guest.loaded
