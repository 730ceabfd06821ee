# SPDX-License-Identifier: GPL-2.0
"""The configs under which a tree's C is read without building a kernel."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ..build import headers, kconfig
from ..build.headers import Headers, Settings
from ..errors import SetupError
from ..patches import change
from ..patches.change import Change
from ..paths import CONFIGS
from ..setup import source
from ..target import PATCHED, Target

ARCH = "x86_64"
OLDEST = source.OLDEST


def resolve(target: Target) -> Change:
    """Call change.resolve(), but refuse a tree that is too old for its C to be read."""
    if not target.source or target.source.is_dir():
        found = source.version(target.source) if target.source else target.series
        source.require(found, OLDEST, "reading a tree's C")
    resolved = change.resolve(target)
    source.require(
        source.version_in(resolved.text("Makefile")) or OLDEST, OLDEST, "reading a tree's C"
    )
    return resolved


def required(target: Target) -> dict[str, str]:
    """Return the options that the user has asked for."""
    ours = [CONFIGS / "frozen_refs.config"] if target.kernel in PATCHED else []
    return kconfig.read(*ours, *target.configs)


def base(target: Target, config: Path = CONFIGS / "check.config") -> Settings:
    return Settings(ARCH, kconfig.read(config) | required(target))


def wider(target: Target) -> list[Settings]:
    """Return the configs for files that the base config omits. The last builds all of x86-64."""
    quick = kconfig.read(CONFIGS / "wide.config")
    return [
        Settings(ARCH, it | required(target), "allyesconfig")
        for it in (quick, {"CONFIG_RUST": "n"})
    ]


def setting(settings: Settings, options: Mapping[str, str]) -> Settings:
    return replace(settings, options={**settings.options, **options})


def prepared(judged: Change, settings: Settings, wanted: Mapping[str, str]) -> Headers:
    """Prepare the tree's headers, and refuse a config that lacks one of the `wanted` options."""
    tree = headers.prepared(judged, settings)
    if lost := kconfig.dropped(wanted, tree.config):
        raise SetupError(
            f"Kconfig did not accept {', '.join(lost)}. The tree is configured for x86-64. "
            "Add the missing dependencies to the --config fragment"
        )
    return tree
