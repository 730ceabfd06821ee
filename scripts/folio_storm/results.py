# SPDX-License-Identifier: GPL-2.0
"""The folder in which a command keeps its console logs, configs and results."""

import errno
import json
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from . import cache
from .errors import SetupError, UsageError
from .steps import say

# A detector's result, whose fields are its own. schema.py has those of the module's.
Result: TypeAlias = Any
# The faults of the machine, among the reasons for which a file cannot be written.
FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG)

# What could not be kept. None unless postponing() is in force.
_losses: list[str] | None = None


@contextmanager
def postponing() -> Iterator[None]:
    """Within it, keeping() lets a command go on to its verdict. The first loss is raised after."""
    global _losses
    losses: list[str] = []
    _losses = losses
    try:
        yield
    finally:
        _losses = None
    if losses:
        raise SetupError(losses[0])


@contextmanager
def keeping(what: object) -> Iterator[None]:
    """For writing a file that the verdict does not depend on."""
    try:
        yield
    except (OSError, SetupError) as error:
        if _losses is None:
            raise
        why = error.strerror if isinstance(error, OSError) else None
        _losses.append(f"could not keep {what}: {why}" if why else str(error))


def folder(name: str, chosen: Path | None = None) -> Path:
    """Make `chosen`, or a new folder in the cache, and say where it is."""
    if chosen is None:
        prefix = f"{time.strftime('%Y%m%d-%H%M%S')}-{name}-"
        chosen = Path(tempfile.mkdtemp(prefix=prefix, dir=cache.directory("results")))
        cache.hold(chosen)
    try:
        chosen.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
    except OSError as error:
        kind = SetupError if error.errno in FAULTS else UsageError
        raise kind(f"cannot keep results in '{chosen}': {error.strerror}") from error
    say(f"results are in {chosen}")
    return chosen


def claim(results: Path, name: str) -> Path:
    """Create `name` in `results`, or name-2 and so on if an earlier boot has."""
    file, number = results / name, 1
    while True:
        try:
            os.close(os.open(file, os.O_CREAT | os.O_EXCL, 0o666))
            return file
        except FileExistsError:
            number += 1
            file = (results / name).with_stem(f"{Path(name).stem}-{number}")


def set_aside(file: Path) -> Path:
    """Make way for a new `file`. An earlier one lives on under another name."""
    if file.exists():
        file.replace(claim(file.parent, f"{file.stem}-earlier{file.suffix}"))
    return file


def record(results: Path, result: Mapping[str, object]) -> None:
    with keeping(results / "results.jsonl"), (results / "results.jsonl").open("a") as file:
        print(json.dumps(result), file=file)


def emit(result: Mapping[str, object]) -> None:
    """One line of --json output."""
    print(json.dumps(result), flush=True)
