# SPDX-License-Identifier: GPL-2.0
"""The shapes of the module's results, which Documentation/debugfs.rst explains."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict


class Violation(TypedDict):
    kind: str
    known: bool
    defect: str | None
    detail: str
    thread: int | None
    line: int | None
    folio: int | None
    word: int | None
    expected: int | None
    found: int | None
    at_ns: int
    # A full check adds the keys that reproduce the storm.
    keys: NotRequired[str]


# A violation from any judge of a user's code. It has `allowed` and all the fields of Violation.
Finding = Mapping[str, Any]
# Empty values for the explorer's own fields, because programs expect those in every violation.
UNEXPLORED: Finding = {
    **dict.fromkeys(("race", "scenario", "case", "condition", "litmus")),
    "trace": (),
    "consequence": False,
    "explained": False,
}


class Violations(TypedDict):
    total: int
    unknown: int
    # This is null if `total` is 0. It is not optional in the type, as readers test `total` first.
    first_ns: int | Any
    list: list[Violation]


class KernelFacts(TypedDict):
    release: str
    arch: str
    uml: bool
    protocol: str
    debug_vm: bool
    pause_points: bool
    cpus: int


class Thread(TypedDict):
    cpu: int
    ops: int
    elapsed_ns: int


class Latency(TypedDict):
    samples: int
    p50_ns: int
    p99_ns: int
    clock_ns: int


class Spans(TypedDict):
    count: int
    mean_ns: int
    max_ns: int


class Removal(TypedDict):
    remover: Spans
    unfreed: Spans


class Step(TypedDict):
    line: int | None
    actor: str
    op: str
    via: str | None
    before: int
    after: int
    outcome: str
    state: str


class Measurement(TypedDict):
    """The fields that a storm and a benchmark in user space both report."""

    ops: int
    elapsed_ns: int
    threads: list[Thread]
    counters: dict[str, int]


class ModuleResult(Measurement):
    schema: int
    kind: str
    verdict: str
    reason: str | None
    params: dict[str, int | str]
    counts_retries: bool
    violations: Violations
    inlined: bool
    kernel: KernelFacts


class RunResult(ModuleResult):
    memory_bytes: int
    latency: Latency | None
    # This is missing from results that an earlier release saved.
    removal: NotRequired[Removal | None]
    # A benchmark that watches the storm from outside adds these two.
    wall_ns: NotRequired[int]
    peak_bytes: NotRequired[int]


class ReplayResult(ModuleResult):
    actors: list[str]
    trace: list[Step]
    # The host command adds this.
    file: NotRequired[str]


def violation(kind: str, detail: str) -> Violation:
    """Return a violation that the host command has detected, rather than the module."""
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
