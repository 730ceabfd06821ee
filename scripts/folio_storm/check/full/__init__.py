# SPDX-License-Identifier: GPL-2.0
"""The judge of `--full`: the user's kernel, built and booted."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from ... import results
from ...build import kconfig, kernel
from ...guest import machines
from ...loads import stirs
from ...races import explorer
from ...races.explorer import Remark
from ...target import Target
from ..case import Case, Report
from . import steps, text
from .guests import Guests


def _with_its_options(target: Target, added: Mapping[str, str], folder: Path) -> Target:
    """Our configs turn off every option that they do not name, the patch's own too."""
    options = {name: it for name, it in added.items() if it != "n"}
    if target.is_ours or not options:
        return target
    (file := results.claim(folder, "options.config")).write_text(kconfig.render(options))
    return replace(target, configs=(file, *target.configs))


def judge(case: Case, earlier: Sequence[Report]) -> Report:
    explored, folder = earlier[0], case.folder()
    added = cast(Mapping[str, str], explored.fields["options"])
    target = _with_its_options(case.machine(case.target), added, folder)
    machines.prepare(target)
    built = kernel.get(target)
    # Without DEBUG_VM the allocator does not look at the pages that it is given, unless asked.
    words = ["check_pages=1", *([stirs.BOOT_WORD] if built.has("MEMORY_HOTREMOVE") else [])]
    target = replace(target, append=(*words, *target.append))
    with Guests(target, built, folder, case.allow) as guests:
        booted = time.monotonic_ns()
        made = steps.run(guests, cast(Sequence[explorer.Violation], explored.violations))

    found = [
        {**it, "step": step.name, "race": None, "site": None, "allowed": it["kind"] in case.allow}
        for step in made
        for it in step.outcome.violations
    ]
    left_out = list(steps.left_out(guests))
    return Report(
        text=text.report(made, guests, left_out),
        violations=found,
        kinds=[str(it["kind"]) for it in found],
        doubts=[Remark(detail=f"{it.name}: {it.doubt}", site=None) for it in made if it.doubt],
        reproduced=dict(it.outcome.replayed for it in made if it.outcome.replayed),
        fields={
            "machine": guests.description,
            "steps": [it.json() for it in made],
            "left_out": left_out,
            "booted_ns": time.monotonic_ns() - booted,
        },
    )
