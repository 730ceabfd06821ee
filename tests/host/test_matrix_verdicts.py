# SPDX-License-Identifier: GPL-2.0
"""The matrix's verdicts, and the text that it prints."""

import pytest

from folio_storm import report
from folio_storm.selftest import detectors, matrix
from folio_storm.selftest.detectors import Bug, Cell
from folio_storm.verdict import Verdict


def judged(catchers, x86=True, run=matrix.DETECTORS, control="pass"):
    columns = {
        name: {
            "none": Cell(control, 1, "a false alarm"),
            "bug": Cell("caught" if name in catchers else "missed", 2_500_000),
        }
        for name in run
    }
    return matrix.judge(columns, [Bug("bug", "", x86=x86)], "a guest")


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        (judged({"storm"}), None),
        (judged({"herd7"}, x86=False), None),
        (judged({}, x86=False, run=["storm"]), None),
        (judged({}, x86=False), "bug: no detector caught it"),
        (judged({"kunit", "replay", "loom", "herd7"}), "no storm caught it"),
        (judged({}, run=["storm"]), "no storm caught it"),
        (judged({"storm"}, control="fail"), "none: kunit: a false alarm"),
    ],
)
def test_verdict(rows, complaint):
    assert report.status(rows) == (1 if complaint else 0)
    assert (complaint or "pass") in matrix.text(rows).splitlines()[-1]


def test_a_row_gives_times_and_misses():
    row = matrix.text(judged({"loom"}, x86=False, run=["storm", "loom"])).splitlines()[2]
    assert row.split() == ["bug", "*", "missed", "2.5", "ms"]


@pytest.mark.parametrize(
    ("words", "choice"), [(["no_clam"], "no_claim"), (["--only", "herd"], "herd7")]
)
def test_bad_usage_lists_the_choices(cli, words, choice):
    done = cli("matrix", *words)
    assert done.returncode == 2
    assert choice in done.stderr.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quiet"),
    [
        ("correct/frozen-zone", True),
        ("unseen/vmscan-expected-count", False),
        ("broken/release-freeze", False),
    ],
)
def test_the_control_of_check_excuses_only_unreviewed_callers(name, quiet, tmp_path):
    result = detectors._checked([detectors.PATCHES / f"{name}.patch"], tmp_path)
    assert result.verdict != Verdict.PASS
    assert detectors._is_quiet(result) == quiet
