# SPDX-License-Identifier: GPL-2.0
"""The module's KUnit suites, which run as it loads."""

from pathlib import Path

from ..errors import SetupError
from ..paths import SOURCE
from . import Guest, ktap


def report(console: str, tree: Path, splats: list[str]) -> ktap.Report:
    """Parses the suites' output in `console`, and adds each of the `splats` as an error."""
    found = ktap.parse(console, tree, *ktap.declared(SOURCE))
    found.errors.extend(f"the kernel printed a warning or an oops: {splat}" for splat in splats)
    return found


def run(guest: Guest, timeout: float) -> ktap.Report:
    """Boots `guest` and runs the suites. The guest must be made with `load` off and `kunit` on."""
    if not guest.kernel.has("KUNIT"):
        raise SetupError(
            f"the kernel in {guest.kernel.dir} has no CONFIG_KUNIT=y, so it cannot run the tests"
        )
    file = guest.module
    with guest:
        guest.insmod(file, timeout)
        return report(guest.console(), guest.kernel.source, guest.splats())


def failures(found: ktap.Report) -> list[str]:
    failed = [name for name, status in found.tests.items() if status not in ("SUCCESS", "SKIPPED")]
    return failed + found.errors
