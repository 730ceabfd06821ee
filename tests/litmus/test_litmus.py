# SPDX-License-Identifier: GPL-2.0
"""The litmus tests, and the command that runs them."""

import json
from itertools import groupby

import pytest

from folio_storm.selftest import detectors, herd, litmus
from folio_storm.target import Target

MESSAGE_PASSING = """C mine

// Result: Never
//
// Twin: no-acquire
// - smp_load_acquire(flag)
// + READ_ONCE(*flag)

{}

P0(int *data, int *flag)
{
	WRITE_ONCE(*data, 1);
	smp_store_release(flag, 1);
}

P1(int *data, int *flag)
{
	int r0 = smp_load_acquire(flag);
	int r1 = READ_ONCE(*data);
}

exists (1:r0=1 /\\ 1:r1=0)
"""


def test_every_test_and_twin_gives_its_result(results_folder):
    """The matrix's herd7 column runs the whole suite. Any unexpected result fails its control."""
    column = detectors.herd7(herd.model(Target()), results_folder)
    control = column.pop(detectors.CONTROL)
    assert control.outcome == "pass", control.detail
    outcomes = {bug: cell.outcome for bug, cell in column.items()}
    assert outcomes == {bug.name: "caught" for bug in detectors.bugs()}


def test_every_never_has_a_twin_that_says_sometimes():
    tests = litmus.collect()
    assert len(tests) > 100
    for name, group in groupby(tests, lambda test: test.name):
        test, *twins = group
        assert twins, f"{name} has no twin"
        for twin in twins:
            assert {test.expected, twin.expected} == {"Never", "Sometimes"}
            condition = test.text.partition("\nexists")[2]
            assert twin.text.partition("\nexists")[2] == condition != ""


def test_only_the_known_defects_say_sometimes():
    tests = [test for test in litmus.collect() if not test.twin and test.expected != "Never"]
    assert [test.name for test in tests] == [
        "locked_bit/claim-payload",
        "locked_bit/reuse",
        "vma_lock/reader-writes",
    ]


@pytest.fixture
def run(cli, tmp_path):
    def run(text, *options):
        (tmp_path / "mine.litmus").write_text(text)
        return cli("litmus", "mine.litmus", "--results", "out", *options, cwd=tmp_path)

    return run


def test_a_users_test_runs_with_its_twin(run, tmp_path):
    done = run(MESSAGE_PASSING, "--json")
    assert done.returncode == 0, done.stderr
    test, twin = map(json.loads, done.stdout.splitlines())
    assert (test["result"], twin["result"]) == ("Never", "Sometimes")
    assert twin["twin"] == "no-acquire"
    assert "READ_ONCE(*flag)" in (tmp_path / twin["file"]).read_text()


def test_a_test_that_states_no_result_is_only_shown(run):
    done = run("C mine\n{}" + MESSAGE_PASSING.partition("{}")[2])
    assert done.returncode == 0, done.stderr
    assert "Never" in done.stdout and "states no result" in done.stdout


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("smp_store_release(flag, 1)", "WRITE_ONCE(*flag, 1)", 1, "expected Never"),
        ("1:r0=1", "1:r0=7", 1, "expected Sometimes"),
        ("exists", "filter (1:r0=7)\nexists", 1, "no execution"),
        ("WRITE_ONCE(*data, 1)", "*data = 1", 1, "data-race"),
        ("// - smp_load_acquire(flag)", "// - 1:r0=1", 2, "the code has no '1:r0=1'"),
        ("// + READ_ONCE(*flag)\n", "", 2, "pairs of lines"),
        ("// Result: Never\n", "", 2, "Result: Never"),
        ("WRITE_ONCE(*data, 1);", "WRITE_ONCE(*data, 1", 2, "herd7 cannot run"),
    ],
)
def test_a_faulty_test_does_not_pass(run, old, new, status, message):
    done = run(MESSAGE_PASSING.replace(old, new))
    assert done.returncode == status
    assert message in done.stdout + done.stderr


def test_an_unknown_name_lists_the_groups(cli):
    done = cli("litmus", "hand_off")
    assert done.returncode == 2
    assert "handoff, hazard, locked_bit" in done.stderr
