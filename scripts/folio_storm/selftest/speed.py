# SPDX-License-Identifier: GPL-2.0
"""How long the commands take, run as a user runs them."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from .. import cache
from ..errors import Exit, SetupError
from ..steps import say, tail
from .detectors import PATCHES
from .rates import Figure

# The patches to time. Each run adds a random comment to the first added line, to miss the cache.
TIMED = {
    "check of a patch to page_ref.h": "correct/open-coded",
    "check of a patch to a file of mm/": "unseen/a-caller-that-nothing-runs",
    "check of a patch to a file system": "paths/broken/btrfs-failed-read-is-put-twice",
    "check of a patch that changes the dead value": "correct/frozen-zone",
}
REPEATS = 3
AT_ONCE = 4
SAMPLE_SECONDS = 0.2


def _resident(pid: int) -> int:
    """Returns the bytes that a process and its descendants use, with shared pages counted once."""
    total = 0
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total = sum(int(it.split()[1]) << 10 for it in lines if it.startswith("Pss:"))
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(_resident(int(it)) for it in children.read_text().split())
    return total


def _run(words: Sequence[str | Path], env: Mapping[str, str] | None = None) -> tuple[float, int]:
    """Returns the seconds that a command takes, and its peak memory, which is 0 without `env`."""
    package = {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", "folio_storm", *words]
    began, peak = time.monotonic(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env={**os.environ, **package, **(env or {})}
        )
        while env and process.poll() is None:
            peak = max(peak, _resident(process.pid))
            time.sleep(SAMPLE_SECONDS)
        process.wait()
        if process.returncode not in (Exit.PASS, Exit.FAIL, Exit.INCONCLUSIVE):
            output.seek(0)
            raise SetupError(f"a command that was timed failed:\n{tail(output.read(), 8)}")
    return time.monotonic() - began, peak


def _check(name: str, more: Sequence[str]) -> float:
    head, _, diff = (PATCHES / f"{name}.patch").read_text().partition("\n@@")
    start = diff.index("\n+") + 1
    end = diff.index("\n", start)
    with tempfile.NamedTemporaryFile("w", suffix=".patch") as file:
        file.write(f"{head}\n@@{diff[:end]} /* {os.urandom(8).hex()} */{diff[end:]}")
        file.flush()
        return _run(["check", *more, file.name])[0]


def checks(more: Sequence[str]) -> Iterator[Figure]:
    """Times `check` on each of TIMED. `more` holds the arguments that choose the tree."""
    for title, name in TIMED.items():
        say(f"timing a {title}")
        _, *times = (_check(name, more) for _ in range(1 + REPEATS))
        yield Figure(
            title,
            statistics.median(times),
            " s",
            f"the median of {REPEATS}, with the baseline cached",
        )
    name = next(iter(TIMED.values()))
    alone, began = _check(name, more), time.monotonic()
    with ThreadPoolExecutor(AT_ONCE) as pool:
        times = list(pool.map(lambda _: _check(name, more), range(AT_ONCE)))
    together = time.monotonic() - began
    detail = f"the first ended after {min(times):.0f} s, and the last after {together:.0f} s"
    yield Figure(
        f"time of {AT_ONCE} checks at once, relative to {AT_ONCE} in turn",
        together / (AT_ONCE * alone),
        "",
        detail,
    )


def cold_sweep(more: Sequence[str]) -> Iterator[Figure]:
    """Times `analyze mm fs/ext4` with a cache that holds only the tools and the source."""
    say("timing a sweep of mm/ and ext4, from an empty cache")
    with tempfile.TemporaryDirectory(dir=cache.directory(""), prefix="cold-") as scratch:
        for kind in ("tools", "src", "cargo"):
            Path(scratch, kind).symlink_to(cache.directory(kind))
        seconds, peak = _run(["analyze", "mm", "fs/ext4", *more], {"FOLIO_STORM_CACHE": scratch})
    yield Figure("sweep of mm/ and ext4", seconds, " s", "from an empty cache")
    yield Figure(
        "memory of that sweep", peak / 2**20, " MiB", "the peak, summed over its processes"
    )
