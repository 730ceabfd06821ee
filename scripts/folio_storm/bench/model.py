# SPDX-License-Identifier: GPL-2.0
"""A benchmark's plan and its results. The fields of these classes are the format of bench.json."""

from dataclasses import dataclass, field

from ..report import count

CONTROL = "control"


def printable(words: str) -> str:
    """Replaces unprintable characters with spaces, because saved text is shown on a terminal."""
    return "".join(c if c.isprintable() else " " for c in words)


@dataclass
class Sample:
    """The result of one run of a case."""

    repeat: int
    ops: int
    elapsed_ns: int
    workers: int
    """The number of threads that do the counted operations, which excludes freezers."""
    fairness: float
    raced: bool
    counters: dict[str, int] = field(default_factory=dict)
    gauges: dict[str, int] = field(default_factory=dict)
    """The values of the summary.GAUGES that this run measured."""
    boot: int | None = None
    """The number of the boot in which the run was made. It is set only if kernels are compared."""

    @property
    def rate(self) -> float:
        return self.ops * 1e9 / self.elapsed_ns


@dataclass
class Case:
    """One row of a table."""

    subject: str
    threads: int
    words: str
    """The module's keys, or the user-space program's benchmark, mode and file system."""
    program: str = "module"
    """What runs the case: "module", "user", "ops" or "footprint" (the module, measuring memory)."""
    kernel: str = ""
    """The name of the kernel that runs the case, if the suite has several."""
    failure: str | None = None
    """"violation", "known defect", "refused" or "inconclusive". Such a case has no samples."""
    detail: str = ""
    samples: list[Sample] = field(default_factory=list)

    def fail(self, failure: str, detail: str) -> None:
        self.failure, self.detail, self.samples = failure, detail, []


@dataclass
class Block:
    """One table: the cases that are compared. The first case is the baseline."""

    workload: str
    cases: list[Case]
    extras: list[str] = field(default_factory=list)
    """Figures to show beside the usual ones."""
    needs_race: bool = True
    control: Case | None = None
    """A second copy of the baseline. Its true ratio is 1, so it shows the measurement's error."""
    precision: float | None = None
    """Runs go on until every interval is within this fraction of its ratio."""

    @property
    def measured(self) -> list[Case]:
        return [*self.cases, self.control] if self.control else self.cases

    @property
    def runs(self) -> int:
        return max(len(case.samples) for case in self.measured)

    @property
    def boots(self) -> int:
        """How many times each guest was booted, or 0 if the table does not compare kernels."""
        return len({it.boot for case in self.cases for it in case.samples} - {None})

    @property
    def compares_kernels(self) -> bool:
        return len({case.kernel for case in self.cases}) > 1

    @property
    def threads(self) -> int | None:
        counts = {case.threads for case in self.cases}
        return counts.pop() if len(counts) == 1 else None

    @property
    def title(self) -> str:
        if self.threads is None:
            return self.workload
        return f"{self.workload}, {count(self.threads, 'thread')}"


@dataclass
class Goal:
    """The least that one subject's rate should be, as a ratio to another's."""

    subject: str
    baseline: str
    threads: int
    least: float
    workload: str | None = None
    """Selects the block, if several blocks have these subjects."""


@dataclass
class Suite:
    name: str
    title: str
    repeats: int
    """The runs of each case. With a precision, this is the minimum until the suite has been
    measured, and afterwards the most runs that any case had."""
    duration_ms: int
    warmup_ms: int
    blocks: list[Block]
    goals: list[Goal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the figures can and cannot show."""
    alternate: bool = False
    """Whether each repeat booted each kernel afresh. Only files from earlier releases set it."""
    kernels: dict[str, str] = field(default_factory=dict)
    """A description of each kernel that was booted."""
    seconds: float = 0.0
    limit_s: int | None = None
    """How long a block may run to reach its precision."""

    @property
    def measured(self) -> list[Case]:
        return [case for block in self.blocks for case in block.measured]

    @property
    def cases(self) -> list[Case]:
        return [case for block in self.blocks for case in block.cases]


@dataclass
class Machine:
    guest: str
    emulated: bool
    host: str
    cpus: list[int]
    """The host's CPUs, in the order in which threads are placed on them."""
    boundaries: dict[str, int]
    """The number of the first thread on each further socket, and on an SMT sibling."""
    unpinned: str | None = None
    """Why the guest's CPUs could not each be pinned to a host CPU of their own."""

    def reach(self, threads: int) -> str:
        """Returns the name of the last boundary, such as "socket 2", that `threads` cross."""
        if threads > len(self.cpus):
            return "more threads than CPUs"
        crossed = [(first, name) for name, first in self.boundaries.items() if first <= threads]
        return max(crossed)[1] if crossed else ""


@dataclass
class Bench:
    label: str
    command: str
    date: str
    confidence: float
    machine: Machine
    suites: list[Suite] = field(default_factory=list)
