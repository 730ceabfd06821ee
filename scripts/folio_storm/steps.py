# SPDX-License-Identifier: GPL-2.0
"""Running tools, with progress on standard error."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from .errors import SetupError

Command = Sequence[str | Path]
Item = TypeVar("Item")
Made = TypeVar("Made")

CPUS = len(os.sched_getaffinity(0))
PROGRESS_SECONDS = 30
TAIL_LINES = 60

# A step inherits these, so that one that outlives a killed command still keeps others out.
held_locks: ContextVar[tuple[int, ...]] = ContextVar("held_locks", default=())


def say(message: str) -> None:
    # In one write, since threads may speak at once.
    print(f"folio-storm: {message}\n", end="", file=sys.stderr, flush=True)


def tail(text: str, lines: int = TAIL_LINES) -> str:
    return "\n".join(text.splitlines()[-lines:])


def cause(text: str) -> str:
    """From a compiler's first error on, or else the end. Parallel jobs print on after it."""
    if error := re.search(r"(?m)^(.*: )?(fatal )?error(\[\w+\])?: ", text):
        return "\n".join(text[error.start() :].splitlines()[:TAIL_LINES])
    return tail(text)


def capture(
    command: Command, env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a quick tool whose failure is the caller's to judge."""
    try:
        return subprocess.run(
            command, env=env, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]}: {error.strerror}")


def step(
    title: str,
    command: Command,
    *,
    env: Mapping[str, str] | None = None,
    cwd: Path | None = None,
    log: Path | None = None,
    progress: Callable[[str], str] | None = None,
    stop: Callable[["subprocess.Popen[bytes]"], None] | None = None,
) -> str:
    """Run a slow tool and return its output. `progress` sums up the output so far.

    With `stop`, the tool gets neither our locks nor the terminal's signals, and is ended by that.
    """
    say(title)
    start = time.monotonic()
    with tempfile.TemporaryFile() if log is None else log.open("w+b") as sink:

        def output() -> str:
            # Not by its name, which the tool may have given to another file.
            size = os.fstat(sink.fileno()).st_size
            return os.pread(sink.fileno(), size, 0).decode(errors="replace")

        try:
            process = subprocess.Popen(
                command,
                env=env,
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=sink,
                pass_fds=() if stop else held_locks.get(),
                start_new_session=bool(stop),
            )
        except OSError as error:
            raise SetupError(f"{title} needs {command[0]}: {error.strerror}") from error
        try:
            while process.returncode is None:
                try:
                    process.wait(PROGRESS_SECONDS)
                except subprocess.TimeoutExpired:
                    minutes, seconds = divmod(int(time.monotonic() - start), 60)
                    detail = f", {progress(output())}" if progress else ""
                    say(f"  ... {minutes}:{seconds:02}{detail}")
        finally:
            if stop and process.returncode is None:
                stop(process)
            with suppress(PermissionError):  # sudo, which Ctrl-C has reached anyway.
                process.terminate()
            process.wait()
        if process.returncode:
            where = f" (the whole log is {log})" if log else ""
            raise SetupError(f"{title} failed{where}:\n{cause(output())}")
        return output()


def in_parallel(work: Callable[[Item], Made], items: Iterable[Item]) -> list[Made]:
    """In order, with a thread for each CPU."""
    pool = ThreadPoolExecutor(CPUS)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
