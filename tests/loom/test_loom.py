# SPDX-License-Identifier: GPL-2.0
"""Runs the cargo tests in this directory, and the search that makes up for their bound."""

import pytest

from folio_storm.check.explore import SCENARIOS
from folio_storm.races import explorer, files
from folio_storm.selftest import detectors, loom


def test_the_models_pass_and_catch_the_planted_bugs(results_folder):
    """The matrix's loom column runs every quick test. Any failure fails its control."""
    column = detectors.models(results_folder)
    control = column.pop(detectors.CONTROL)
    assert control.outcome == "pass", control.detail
    outcomes = {bug: cell.outcome for bug, cell in column.items()}
    assert outcomes == {bug.name: "caught" for bug in detectors.bugs()}


def test_guarded_handoff_passes_every_interleaving_of_the_scenarios():
    """loom bounds the preemptions of its guarded models. The explorer has no such bound."""
    races = [files.Race(it.name, b"guard\n" + it.text) for it in files.read([SCENARIOS])]
    results = explorer.explore("handoff", races).results
    assert len(results) == len(races)
    assert all(it["params"]["guard"] and it["complete"] for it in results)
    assert [it["file"] for it in results if it["verdict"] != "pass"] == []


@pytest.mark.slow
def test_the_deep_models_pass(results_folder):
    loom.build()
    run = loom.run(results_folder, "--ignored")
    assert run.passed and not run.failed, run.output
