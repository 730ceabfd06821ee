# SPDX-License-Identifier: GPL-2.0
"""The cargo tests in this directory."""

import pytest

from folio_storm.selftest import detectors, loom


def test_the_models_pass_and_catch_the_planted_bugs(results_folder):
    """The matrix's column is every test that is not ignored: its control fails if one does."""
    column = detectors.models(results_folder)
    control = column.pop(detectors.CONTROL)
    assert control.outcome == "pass", control.detail
    outcomes = {bug: cell.outcome for bug, cell in column.items()}
    assert outcomes == {bug.name: "caught" for bug in detectors.bugs()}


@pytest.mark.slow
def test_the_deep_models_pass(results_folder):
    loom.build()
    run = loom.run(results_folder, "--ignored")
    assert run.passed and not run.failed, run.output
