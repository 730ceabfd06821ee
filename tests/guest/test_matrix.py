# SPDX-License-Identifier: GPL-2.0
"""The matrix's columns that run in a guest. tests/loom and tests/litmus test loom and herd7."""

import json

import pytest

from folio_storm.selftest import detectors, matrix


@pytest.mark.slow
def test_the_guest_detectors_catch_every_bug_that_x86_shows(cli, target):
    machine = ["--machine", target.machine, "--kernel", target.kernel, "--cpus", 2]
    options = [*machine, "--emulate"] if target.emulate else machine
    done = cli("matrix", "--only", "kunit,storm,replay", "--json", *options)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = {row["bug"]: row["detectors"] for row in map(json.loads, done.stdout.splitlines())}
    assert [cell["outcome"] for cell in rows.pop("none").values()] == ["pass"] * 3
    assert len(rows) >= 12
    for bug in detectors.bugs():
        assert rows[bug.name]["storm"]["outcome"] == ("caught" if bug.x86 else "missed"), bug
    replayed = {
        bug for bug, row in rows.items() if (row["replay"] or {}).get("outcome") == "caught"
    }
    assert replayed == {file.stem for file in detectors.RACES.glob("*.race")}
    assert rows["no_claim"]["kunit"]["outcome"] == "caught"


@pytest.mark.slow
def test_one_command_prints_the_whole_matrix(cli, target):
    done = cli("matrix", "--machine", target.machine, "--cpus", 2)
    assert done.returncode == 0, done.stdout + done.stderr
    head, control, *_ = map(str.split, done.stdout.splitlines())
    assert head == ["bug", *matrix.DETECTORS]
    assert control == ["none", *["pass"] * len(matrix.DETECTORS)]
