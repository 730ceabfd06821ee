# SPDX-License-Identifier: GPL-2.0
"""Manages the directory in which a command saves its console logs, configs and results."""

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

# A detector's result. Each detector has its own fields, and schema.py lists the module's.
Result: TypeAlias = Any
# The write errors that are a problem with the machine, and not with the path that the user gave.
MACHINE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG)

# A message for each file that could not be saved. It is None outside postponing().
_save_errors: list[str] | None = None


@contextmanager
def postponing() -> Iterator[None]:
    """Defers the errors that keeping() catches until the block ends, then raises the first.

    This lets a command print its verdict even if it cannot save its results.
    """
    global _save_errors
    errors: list[str] = []
    _save_errors = errors
    try:
        yield
    finally:
        _save_errors = None
    if errors:
        raise SetupError(errors[0])


@contextmanager
def keeping(what: object) -> Iterator[None]:
    """Wraps the writing of a file that the verdict does not depend on. See postponing()."""
    try:
        yield
    except (OSError, SetupError) as error:
        if _save_errors is None:
            raise
        why = error.strerror if isinstance(error, OSError) else None
        _save_errors.append(f"could not save {what}: {why}" if why else str(error))


def folder(name: str, chosen: Path | None = None) -> Path:
    """Creates the results directory and prints its path. By default it is new, and in the cache."""
    if chosen is None:
        prefix = f"{time.strftime('%Y%m%d-%H%M%S')}-{name}-"
        chosen = Path(tempfile.mkdtemp(prefix=prefix, dir=cache.directory("results")))
        cache.hold(chosen)
    try:
        chosen.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
    except OSError as error:
        kind = SetupError if error.errno in MACHINE_ERRORS else UsageError
        raise kind(
            f"cannot save results in '{chosen}': {error.strerror}. "
            "Name another directory with --results"
        ) from error
    say(f"results are in {chosen}")
    return chosen


def claim(results: Path, name: str) -> Path:
    """Creates the file `name` in `results`. If that exists, uses name-2, name-3 and so on."""
    file, number = results / name, 1
    while True:
        try:
            os.close(os.open(file, os.O_CREAT | os.O_EXCL, 0o666))
            return file
        except FileExistsError:
            number += 1
            file = (results / name).with_stem(f"{Path(name).stem}-{number}")


def set_aside(file: Path) -> Path:
    """Renames an existing `file` by adding "-earlier", so that it is not overwritten."""
    if file.exists():
        file.replace(claim(file.parent, f"{file.stem}-earlier{file.suffix}"))
    return file


def record(results: Path, result: Mapping[str, object]) -> None:
    with keeping(results / "results.jsonl"), (results / "results.jsonl").open("a") as file:
        print(json.dumps(result), file=file)


def emit(result: Mapping[str, object]) -> None:
    """Prints one line of --json output."""
    print(json.dumps(result), flush=True)
