# SPDX-License-Identifier: GPL-2.0
"""`bench ops`: times the trees' own C, in turns, in one process on the host."""

import json
import platform
import random
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import SetupError
from ..patches import change
from ..sandbox import Box
from ..steps import tail
from ..target import Target
from ..userspace.objects import Request
from . import compiled, runner, schedule, user
from .model import CONTROL, Block, Case, Machine, Suite, printable

# This must match CONFIG_NR_CPUS in c/ops.config.
MOST_THREADS = 512
# How many times a tree may be linked again, to add a symbol that its code turned out to use.
MAX_FOLLOWS = 6
STOPS = {
    "fault": "faults in user space (a BUG() or masking interrupts would cause that)",
    "hang": "does not return",
}


def machine() -> Machine:
    if platform.machine() != "x86_64":
        raise SetupError("'bench ops' runs the tree's x86-64 code, so it needs an x86-64 machine")
    host = runner.machine(Target("host"))
    return replace(host, guest="user space, with no guest", cpus=host.cpus[:MOST_THREADS])


def _options_added(request: Request) -> set[str]:
    names = re.findall(rb"(?m)^\+(?:menu)?config (\w+)", request.change.diff)
    return {f"CONFIG_{name.decode()}" for name in names}


class Runner:
    def __init__(self, machine: Machine, trees: Mapping[str, Target]) -> None:
        self.machine, self.trees = machine, trees
        self.requests: dict[str, Request] = {}
        self.objects: dict[str, compiled.Object] = {}
        self.follows = dict.fromkeys(trees, 0)
        self.unbooted: dict[str, list[int | str]] = {}
        self.threads = 1
        # The names of the objects, in the order in which the running program loaded them.
        self._loaded: list[str] = []
        self._process: subprocess.Popen[str] | None = None
        self._cleanup = ExitStack()

    @property
    def names(self) -> list[str]:
        return [*self.trees, CONTROL]

    def _tree(self, name: str) -> str:
        return self.names[0] if name == CONTROL else name

    def prepare(self, suites: Sequence[Suite]) -> None:
        """Builds every tree, and runs each table briefly to find what else must be linked in."""
        wanted = {n: compiled.request(it, change.resolve(it)) for n, it in self.trees.items()}
        added = set().union(*map(_options_added, wanted.values()))
        user.program()
        for name, request in wanted.items():
            # A --config may turn on an option that only the patch has.
            foreign = added - _options_added(request)
            required = {k: v for k, v in request.required.items() if k not in foreign}
            self.requests[name] = replace(request, required=required)
            self.objects[name] = compiled.build(self.requests[name])
        self.threads = max(case.threads for suite in suites for case in suite.cases)
        with self._cleanup:
            for suite in suites:
                for block in suite.blocks:
                    self._run(replace(suite, duration_ms=2, warmup_ms=0), block)

    def _answer(self) -> Any:
        assert self._process and self._process.stdout
        if line := self._process.stdout.readline():
            return json.loads(line)
        errors = tail(self._process.communicate()[1])
        raise SetupError(f"the benchmark ended with status {self._process.returncode}: {errors}")

    def _start(self) -> None:
        scratch = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="folio-storm-"))
        self._loaded = random.sample(self.names, len(self.names))
        # The control needs its own copy: two loads of one file share their code and variables.
        files = [
            shutil.copy(self.objects[self._tree(name)].file, Path(scratch, f"{name}.so"))
            for name in self._loaded
        ]
        command = Box(reads=[Path(scratch)]).command(
            [user.program(), "ops", str(self.threads), *files]
        )
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
        self._process = self._cleanup.enter_context(process)
        self._cleanup.callback(setattr, self, "_process", None)
        self._cleanup.callback(process.kill)
        self.unbooted = dict(zip(self._loaded, self._answer()["unbooted"], strict=True))

    def _ask(self, suite: Suite, cases: Sequence[Case]) -> Any:
        if not self._process:
            self._start()
        assert self._process
        order = self.machine.cpus
        cpus = ",".join(str(order[it % len(order)]) for it in range(cases[0].threads))
        objects = ",".join(str(self._loaded.index(case.kernel)) for case in cases)
        words = cases[0].words, cpus, suite.warmup_ms, suite.duration_ms, objects
        print(*words, file=self._process.stdin, flush=True)
        return self._answer()

    def _stop(self, name: str, why: int | str) -> str:
        if isinstance(why, str):
            return STOPS[why]
        symbol = self.objects[self._tree(name)].missing[why]
        return f"uses {symbol}, which cannot be run outside a kernel"

    def _follow(self, name: str, why: int | str) -> bool:
        """Links in the symbol that the code stopped at. Returns False if that cannot help."""
        request = self.requests[name]
        if isinstance(why, str) or self.follows[name] == MAX_FOLLOWS:
            return False
        if (symbol := self.objects[name].missing[why]) in request.follow:
            return False
        self.follows[name] += 1
        self.requests[name] = replace(request, follow=(*request.follow, symbol))
        self.objects[name] = compiled.build(self.requests[name])
        return True

    def _run(self, suite: Suite, block: Block) -> list[tuple[Case, Any]]:
        while cases := [case for case in block.measured if not case.failure]:
            answer = self._ask(suite, cases)
            if "results" in answer:
                return list(zip(cases, answer["results"], strict=True))
            self._cleanup.close()
            name, why = self._tree(self._loaded[answer["stopped"]]), answer["why"]
            if not self._follow(name, why):
                advice = "Try 'check', or 'bench reads', which boots the kernel."
                # A hang takes long to detect, so it fails all of this tree's cases at once.
                for case in suite.measured if why == "hang" else cases:
                    if self._tree(case.kernel) == name:
                        case.fail("inconclusive", f"the code {self._stop(name, why)}. {advice}")
        return []

    def _describe(self, suite: Suite) -> None:
        first = self.names[0]
        base = self.requests[first].change.description
        for name, request in self.requests.items():
            lines = [it for it in request.change.description if name == first or it not in base]
            if request.words:
                lines.append(f"booted with {' '.join(request.words)}")
            suite.kernels[name] = printable("; ".join(lines))
            if name != first and self.objects[name].code == self.objects[first].code:
                suite.notes.append(
                    f"SAME CODE: {name} and {first} compile to the same instructions here, so "
                    "these tables do not measure the change. It may depend on a config option "
                    "that is off, or it may be in a caller. 'bench reads' runs whole kernels."
                )
            for why in self.unbooted.get(name, ()):
                suite.notes.append(
                    f"HALF BOOTED: the boot code of {name} did not finish, because it "
                    f"{self._stop(name, why)}."
                )

    @contextmanager
    def _session(self, suite: Suite) -> Iterator[schedule.Round]:
        latest = 0

        def one_round(block: Block, repeat: int) -> None:
            nonlocal latest
            # An object's load address changes its speed by up to 2%. Loading the objects again
            # for each repeat averages that out.
            if repeat != latest:
                latest = repeat
                self._cleanup.close()
            for case, result in self._run(suite, block):
                if result["wrong"]:
                    case.fail("violation", f"{result['wrong']}. Run 'check' to find the cause.")
                else:
                    runner.record(case, repeat, result)

        with self._cleanup:
            yield one_round
        self._describe(suite)

    def measure(self, suite: Suite, confidence: float) -> None:
        schedule.measure(suite, self.machine, confidence, self._session(suite))
