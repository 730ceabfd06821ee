# SPDX-License-Identifier: GPL-2.0
"""Builds the crate of loom models in the cache, and runs its tests."""

import re
from dataclasses import dataclass
from pathlib import Path

from .. import results
from ..errors import SetupError
from ..paths import SOURCE
from ..setup import cargo, toolchain
from ..steps import capture, step, tail

CRATE = SOURCE / "tests/loom"
TEST = ("cargo", "test", "--locked", "--manifest-path", str(CRATE / "Cargo.toml"))


@dataclass(frozen=True)
class Run:
    passed: int
    failed: list[str]
    output: str
    log: Path


def build() -> None:
    with cargo.workspace(CRATE, toolchain.environment()) as env:
        step("building the loom models", [*TEST, "--no-run"], env=env)


def run(folder: Path, *words: str) -> Run:
    """Runs the crate's tests, and passes `words` to the test harness as its arguments."""
    # Printing a backtrace would take longer than finding most bugs does.
    with cargo.workspace(CRATE, {**toolchain.environment(), "RUST_BACKTRACE": "0"}) as env:
        done = capture([*TEST, "--quiet", "--", *words], env)
    log = results.claim(folder, "loom.log")
    log.write_text(done.stdout + done.stderr)
    summary = re.search(r"^test result: \w+\. (\d+) passed", done.stdout, re.MULTILINE)
    if not summary:
        raise SetupError(f"the loom models did not finish (see {log}):\n{tail(done.stderr)}")
    failures = done.stdout.rpartition("\nfailures:\n")[2] if done.returncode else ""
    return Run(
        int(summary[1]), re.findall(r"^    (\S+)$", failures, re.MULTILINE), done.stdout, log
    )
