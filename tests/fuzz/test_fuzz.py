# SPDX-License-Identifier: GPL-2.0
"""Runs the fuzzers of the two parsers."""

from pathlib import Path

import pytest
from crates import run_cargo


@pytest.mark.parametrize("cases", [50_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
def test_parsers_survive_fuzzing(cases):
    assert "3 passed" in run_cargo(Path(__file__).parent, "test", FOLIO_STORM_CASES=str(cases))
