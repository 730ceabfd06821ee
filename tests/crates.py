# SPDX-License-Identifier: GPL-2.0
"""Runs cargo on the project's host crates."""

import subprocess

from folio_storm.setup import cargo, toolchain


def run_cargo(crate, verb, *words, **variables):
    """Returns the output of a cargo command, which must succeed."""
    with cargo.workspace(crate, {**toolchain.environment(), **variables}) as env:
        command = ["cargo", verb, "--locked", *words]
        done = subprocess.run(command, cwd=crate, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
