# SPDX-License-Identifier: GPL-2.0
"""Reads and writes kernel configs and config fragments."""

import re
from collections.abc import Mapping
from pathlib import Path


def read(*files: Path) -> dict[str, str]:
    """Returns the options by name, with "n" for those that are off. Later lines take priority."""
    options = {}
    for file in files:
        for line in file.read_text(errors="replace").splitlines():
            if found := re.fullmatch(r"(CONFIG_\w+)=(.*)", line.strip()):
                options[found[1]] = found[2]
            elif found := re.fullmatch(r"# (CONFIG_\w+) is not set", line.strip()):
                options[found[1]] = "n"
    return options


def render(options: Mapping[str, str]) -> str:
    return "".join(
        f"# {name} is not set\n" if value == "n" else f"{name}={value}\n"
        for name, value in options.items()
    )


def dropped(wanted: Mapping[str, str], actual: Mapping[str, str]) -> list[str]:
    """Returns the wanted options that Kconfig ignored, as it does if a dependency is not met."""
    return [f"{name}={value}" for name, value in wanted.items() if actual.get(name, "n") != value]
