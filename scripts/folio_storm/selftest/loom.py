# SPDX-License-Identifier: GPL-2.0
"""Builds the crate of loom models in the cache, and runs its tests."""

import re
from dataclasses import dataclass
from pathlib import Path

from .. import cache, results
from ..errors import SetupError
from ..paths import SOURCE
from ..setup import toolchain
from ..steps import capture, step, tail

CRATE = SOURCE / "tests/loom"


@dataclass(frozen=True)
class Run:
    passed: int
    failed: list[str]
    output: str
    log: Path


def _cargo(*words: str) -> list[str]:
    where = ["--manifest-path", str(CRATE / "Cargo.toml")]
    return [
        "cargo",
        "test",
        "--locked",
        *where,
        "--target-dir",
        str(cache.directory("cargo")),
        *words,
    ]


def build() -> None:
    step("building the loom models", _cargo("--no-run"), env=toolchain.environment())


def run(folder: Path, *words: str) -> Run:
    """Runs the crate's tests, and passes `words` to the test harness as its arguments."""
    # Printing a backtrace would take longer than finding most bugs does.
    env = {**toolchain.environment(), "RUST_BACKTRACE": "0"}
    done = capture(_cargo("--quiet", "--", *words), env)
    log = results.claim(folder, "loom.log")
    log.write_text(done.stdout + done.stderr)
    summary = re.search(r"^test result: \w+\. (\d+) passed", done.stdout, re.MULTILINE)
    if not summary:
        raise SetupError(f"the loom models did not finish (see {log}):\n{tail(done.stderr)}")
    failures = done.stdout.rpartition("\nfailures:\n")[2] if done.returncode else ""
    return Run(
        int(summary[1]), re.findall(r"^    (\S+)$", failures, re.MULTILINE), done.stdout, log
    )
