# SPDX-License-Identifier: GPL-2.0
"""Running the analyzer, the Rust program that reads what the compiler makes of a tree."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache as memoize
from pathlib import Path
from typing import Any

from ..errors import SetupError
from ..paths import SCRIPTS
from ..setup import cargo, toolchain
from ..steps import tail

CRATE = SCRIPTS / "analyzer"


@memoize
def program() -> Path:
    return cargo.program(CRATE, "the analyzer")


def ask(
    command: str, request: Mapping[str, object], serve: Callable[[Any], object] | None = None
) -> Any:
    """src/main.rs has the commands. `serve` answers what the analyzer asks in the meantime."""
    env, pipe = toolchain.environment(kernel_rust=False), subprocess.PIPE
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen([program()], stdin=pipe, stdout=pipe, stderr=errors, env=env) as process,
    ):
        assert process.stdin and process.stdout
        message: object = {command: request}
        while True:
            with suppress(BrokenPipeError):
                process.stdin.write(json.dumps(message, default=str).encode() + b"\n")
                process.stdin.flush()
            if not (line := process.stdout.readline()).endswith(b"\n"):
                break
            reply = json.loads(line)
            if "answer" in reply:
                return reply["answer"]
            assert serve
            message = serve(reply["question"])
        process.wait()
        errors.seek(0)
        raise SetupError(
            f"the analyzer ended with status {process.returncode}: {tail(errors.read(), 4)}"
        )
