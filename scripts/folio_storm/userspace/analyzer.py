# SPDX-License-Identifier: GPL-2.0
"""Runs the analyzer, the Rust program that reads a tree's compiled C."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache as memoize
from pathlib import Path
from typing import Any

from ..errors import SetupError
from ..paths import SCRIPTS
from ..sandbox import Box, status
from ..setup import cargo, toolchain
from ..steps import tail

CRATE = SCRIPTS / "analyzer"
WRITTEN = ("output", "bitcode")


@memoize
def program() -> Path:
    return cargo.program(CRATE, "the analyzer")


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _paths(inner)


def ask(
    command: str, request: Mapping[str, object], serve: Callable[[Any], object] | None = None
) -> Any:
    """Send one of the commands in src/main.rs to the analyzer, and return its answer.

    `serve` answers the questions that the analyzer asks in the meantime.

    The analyzer runs confined, because it passes a patch's compiler flags to libclang. Apart from
    the cache, it can read each Path in the request. It can write only in the directories of the
    paths under the keys in WRITTEN.
    """
    env, pipe = toolchain.environment(kernel_rust=False), subprocess.PIPE
    writes = [path.parent for key in WRITTEN for path in _paths(request.get(key))]
    box = Box(writes, list(_paths(request)))
    confined = box.command([program()], env)
    with (
        box.swept(),
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(confined, stdin=pipe, stdout=pipe, stderr=errors, env=env) as process,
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
        ended = status(process.returncode)
        raise SetupError(f"the analyzer ended with status {ended}: {tail(errors.read(), 4)}")
