# SPDX-License-Identifier: GPL-2.0
"""Runs the commands that give a verdict, and reads their results."""

import json


def judged(cli, command, *words, **options):
    """Runs a command with `--json`, and returns its exit status and its result."""
    done = cli(command, "--json", *words, **options)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def kinds(result):
    return {it["kind"] for it in result["violations"]["list"]}
