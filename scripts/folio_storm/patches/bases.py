# SPDX-License-Identifier: GPL-2.0
"""Finds the base-commit and the prerequisite patches that a series declares."""

from collections.abc import Iterable
from functools import cache as memoize
from pathlib import Path

from . import git
from .series import Selection

# The number of commits of a git tree's history that are searched for a prerequisite.
MOST_COMMITS = 300


def _ids(log: bytes) -> dict[str, str]:
    """Maps the `git patch-id` of each patch in `log` to its commit, in the order of `log`."""
    lines = git.filtered(log, "patch-id", "--stable").splitlines()
    return dict(it.split() for it in lines)


@memoize
def in_history(repository: Path, commit: str) -> dict[str, str]:
    """Maps the patch id of `commit` and of each recent ancestor to its commit, newest first."""
    log = "log -p --no-merges --no-ext-diff --no-color --no-renames --no-show-signature".split()
    log += ["--src-prefix=a/", "--dst-prefix=b/", "-U3", "--format=commit %H"]
    return _ids(git.ask(repository, *log, f"-{MOST_COMMITS}", commit, "--").stdout)


def unmet(chosen: Selection, present: Iterable[str] = ()) -> list[str]:
    """Returns the ids of the prerequisites that are neither `present` nor given by the user."""
    if not (needed := dict.fromkeys(it for patch in chosen.patches for it in patch.prerequisites)):
        return []
    given = {it for patch in (*chosen.patches, *chosen.skipped) for it in _ids(patch.diff)}
    return [it for it in needed if it not in {*given, *present}]


def commit(repository: Path, chosen: Selection) -> str | None:
    """Returns the commit that the patches were made for, or None if `repository` lacks it."""
    if not chosen.patches or not (base := chosen.patches[0].base):
        return None
    found = git.ask(repository, "rev-parse", "--quiet", "--verify", f"{base}^{{commit}}")
    if found.returncode:
        return None
    # The user may have committed the prerequisites on top of the base.
    if needed := unmet(chosen):
        head = git.read(repository, "rev-parse", "HEAD").strip()
        if (history := in_history(repository, head)).keys() >= set(needed):
            last = next(commit for patch, commit in history.items() if patch in needed)
            if not git.ask(repository, "merge-base", "--is-ancestor", base, last).returncode:
                return last
    return found.stdout.decode().strip()
