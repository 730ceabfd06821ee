# SPDX-License-Identifier: GPL-2.0
"""Runs external tools, and reports their progress on standard error."""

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

# The file descriptors of the cache locks that are held. A step inherits them, so that the locks
# stay held if the step outlives a killed command.
held_locks: ContextVar[tuple[int, ...]] = ContextVar("held_locks", default=())


def say(message: str) -> None:
    # Use a single write, because several threads may print at once.
    print(f"folio-storm: {message}\n", end="", file=sys.stderr, flush=True)


def tail(text: str, lines: int = TAIL_LINES) -> str:
    return "\n".join(text.splitlines()[-lines:])


def cause(text: str) -> str:
    """Returns a log from the compiler's first error on, or its last lines if it has no error.

    The error may be far from the end, because parallel jobs keep printing after it.
    """
    if error := re.search(r"(?m)^(.*: )?(fatal )?error(\[\w+\])?: ", text):
        return "\n".join(text[error.start() :].splitlines()[:TAIL_LINES])
    return tail(text)


def capture(
    command: Command, env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs a quick tool and captures its output. The caller checks the status."""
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
    """Runs a slow tool and returns its output. `progress` summarises the output so far.

    If `stop` is given, the tool inherits no locks and gets no signals from the terminal, and `stop`
    is called to end it early.
    """
    say(title)
    start = time.monotonic()
    with tempfile.TemporaryFile() if log is None else log.open("w+b") as sink:

        def output() -> str:
            # Read through the descriptor, because the tool may have replaced the file at that path.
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
            raise SetupError(
                f"{title} failed, because {command[0]} cannot be run: {error.strerror}"
            ) from error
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
            # sudo cannot be signalled from here, but it gets Ctrl-C from the terminal.
            with suppress(PermissionError):
                process.terminate()
            process.wait()
        if process.returncode:
            where = f" (the whole log is {log})" if log else ""
            raise SetupError(f"{title} failed{where}:\n{cause(output())}")
        return output()


def in_parallel(work: Callable[[Item], Made], items: Iterable[Item]) -> list[Made]:
    """Returns work(item) for each item, in order, using one thread for each CPU."""
    pool = ThreadPoolExecutor(CPUS)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
