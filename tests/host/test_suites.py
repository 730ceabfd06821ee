# SPDX-License-Identifier: GPL-2.0
"""Tests how `track` judges the programs of the selftests and of stress-ng, with no kernel."""

import json
from types import SimpleNamespace

import pytest

from folio_storm import cli
from folio_storm.check.full import baseline, session, tracking
from folio_storm.check.full.guests import Guests
from folio_storm.commands import track
from folio_storm.errors import Exit, GuestError
from folio_storm.loads import comparison, suites
from folio_storm.loads.comparison import History, Run
from folio_storm.loads.program import Tally
from folio_storm.target import Target
from folio_storm.track.marks import Marks

STOCK, HAS_BASELINE, NO_BASELINE = comparison.Tested
RUNS = {
    "P": suites.parse(0, "1..3\nok 1\nok 2\nok 3\n"),
    "F": suites.parse(1, "1..3\nnot ok 1\nok 2\nok 3\n"),
    # These two fail one more case than F, and the second has one more case in all.
    "W": suites.parse(1, "1..3\nnot ok 1\nnot ok 2\nok 3\n"),
    "N": suites.parse(1, "1..4\nnot ok 1\nnot ok 2\nok 3\nok 4\n"),
    "S": suites.parse(4, "1..0 # SKIP\n"),
    "T": suites.parse(124, "1..3\n"),
    "M": Run(comparison.Ending.MISSING),
}


@pytest.mark.parametrize(
    ("status", "output", "ending"),
    [
        (0, "1..2\nok 1 a\nok 2 # SKIP b\n", "passed"),
        (0, "no TAP here\n", "passed"),
        (0, "1..2\nok 1 # SKIP a\nok 2 b # SKIP\n", "skipped"),
        (4, "1..0 # SKIP\n", "skipped"),
        (1, "1..1\nok 1\n", "failed"),
        (139, "", "failed"),
        (127, "not found", "failed"),
        (124, "1..2\nok 1\n", "timed_out"),
    ],
)
def test_how_a_program_ended(status, output, ending):
    assert suites.parse(status, output).ending == ending


@pytest.mark.parametrize(
    ("disturbed", "runs", "before", "tested", "verdict"),
    [
        (False, "P", "", HAS_BASELINE, "pass"),
        (False, "M", "", HAS_BASELINE, "pass"),
        # The patch breaks the program, or one more of its cases.
        (False, "FFF", "PP", HAS_BASELINE, "fail"),
        (True, "FFF", "PP", HAS_BASELINE, "fail"),
        (False, "WWW", "FF", HAS_BASELINE, "fail"),
        (False, "WWW", "FP", HAS_BASELINE, "fail"),
        # The patch is not to blame.
        (True, "FP", "", HAS_BASELINE, "pass"),
        (True, "FP", "", NO_BASELINE, "pass"),
        (False, "FFF", "FF", HAS_BASELINE, "pass"),
        (False, "FFF", "WW", HAS_BASELINE, "pass"),
        (False, "FP", "PF", HAS_BASELINE, "pass"),
        (False, "TTT", "TT", HAS_BASELINE, "pass"),
        (False, "SSS", "SS", HAS_BASELINE, "pass"),
        (False, "SSS", "MM", HAS_BASELINE, "pass"),
        (False, "FFF", "", STOCK, "pass"),
        (False, "SSS", "", NO_BASELINE, "pass"),
        # The patch may be to blame.
        (False, "FP", "PP", HAS_BASELINE, "inconclusive"),
        (True, "FFP", "PP", HAS_BASELINE, "inconclusive"),
        (False, "TTT", "PP", HAS_BASELINE, "inconclusive"),
        (False, "SSS", "PP", HAS_BASELINE, "inconclusive"),
        (False, "NNN", "FF", HAS_BASELINE, "inconclusive"),
        (False, "FFF", "MM", HAS_BASELINE, "inconclusive"),
        (False, "FFF", "TT", HAS_BASELINE, "inconclusive"),
        (False, "FFF", "", HAS_BASELINE, "inconclusive"),
        (False, "FFF", "", NO_BASELINE, "inconclusive"),
        (True, "F", "", HAS_BASELINE, "inconclusive"),
    ],
)
def test_the_judgement_of_one_program(disturbed, runs, before, tested, verdict):
    first, *again = map(RUNS.get, runs)
    history = History(first, disturbed, again, [RUNS[it] for it in before])
    assert comparison.judge(history, tested).verdict == verdict


class Kernel:
    """Stands in for a kernel's guests. `endings` has, for each program, a letter for each run."""

    allow, patience, description = (), 1, "made up"
    target = Target()

    def __init__(self, **endings):
        self.endings, self.asked = {name: iter(it) for name, it in endings.items()}, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def shut_down(self):
        pass

    def console(self):
        return ""

    def attempt(self, work, is_load):
        return Guests.attempt(self, work, is_load)

    def _booted(self, _target):
        return self._guest

    def run(self, only):
        self.asked.append(list(only or self.endings))
        letters = {name: next(self.endings[name]) for name in self.asked[-1]}
        if "X" in letters.values():
            raise GuestError("the guest died")
        return Tally(programs={name: RUNS[it] for name, it in letters.items()})

    @property
    def _guest(self):
        return SimpleNamespace(run=self.run, alive=False, check=lambda: None, close=lambda: None)


@pytest.fixture
def tracked(monkeypatch, capsys, tmp_path):
    """Runs the real command on made-up kernels, and returns its status and its output."""
    quiet = {"violations": {"list": []}, "reason": None, "marks": [], "counters": {}}
    symbols = SimpleNamespace(calls=lambda it: {}, places=lambda it: {})
    kernel = SimpleNamespace(has=lambda option: True)
    subject = SimpleNamespace(target=None, kernel=kernel, marks=Marks({}), symbols=symbols)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session.tracker, "turn_on", lambda *_: None)
    monkeypatch.setattr(session.tracker, "scan", lambda *_: quiet)
    monkeypatch.setattr(suites, "run", lambda guest, *rest: guest.run(rest[-1]))
    monkeypatch.setattr(tracking.call_sites, "reach", lambda *_: None)
    monkeypatch.setattr(baseline.subject, "baseline", lambda *_: subject)

    def run(patched, before, *options):
        monkeypatch.setattr(track, "_subject", lambda *_: (subject, ["it"], [] if before else None))
        monkeypatch.setattr(track, "Guests", lambda *_, **__: patched)
        monkeypatch.setattr(baseline, "Guests", lambda *_: before)
        status = cli.main(["track", "--results", str(tmp_path), *options, "selftests"])
        return status, capsys.readouterr().out

    return run


def test_a_patch_that_breaks_a_program_fails_and_only_failures_run_again(tracked):
    patched = Kernel(a="P", b="P", c="P", broken="FFF", shy="FP", old="FFF")
    before = Kernel(broken="PP", old="FF")
    status, output = tracked(patched, before, "--json", "--spurious-every", "200")
    result = json.loads(output)
    [found] = result["violations"]["list"]
    assert (status, found["kind"]) == (Exit.FAIL, "test_regression")
    assert found["detail"].startswith("broken ") and "--spurious" not in found["command"]
    assert [it["detail"].split()[0] for it in result["notes"]] == ["shy", "old"]
    assert [it["ending"] for it in result["programs"]] == ["passed"] * 3 + ["failed"] * 3
    assert patched.asked[1:] == [["broken", "shy", "old"], ["broken", "old"]]
    assert before.asked == [["broken", "old"]] * 2


def test_the_text_names_every_program_that_did_not_pass(tracked):
    patched = Kernel(a="P", b="P", c="P", broken="FFF", lacking="SSS")
    status, output = tracked(patched, Kernel(broken="PP", lacking="SS"))
    print(output)
    assert (status, output.splitlines()[-1]) == (Exit.FAIL, "verdict: fail (test_regression)")
    assert "FAIL: broken failed with status 1" in output and "note: lacking was skipped" in output


def test_a_failure_on_the_stock_kernel_is_a_note(tracked):
    status, output = tracked(Kernel(a="P", b="P", old="FFF"), None)
    assert (status, "note: old failed" in output) == (Exit.PASS, True)


def test_a_failure_on_a_kernel_with_no_baseline_is_inconclusive(tracked):
    status, _ = tracked(Kernel(a="P", b="P", old="FFF"), None, "--kernel", "handoff")
    assert status == Exit.INCONCLUSIVE


@pytest.mark.parametrize("endings", ["SSS", "FFF", "TTT", "M"])
def test_a_suite_that_exercised_nothing_is_inconclusive(tracked, endings):
    status, output = tracked(Kernel(a=endings, b=endings), None)
    assert (status, "only 0 of 2" in output) == (Exit.INCONCLUSIVE, True)


def test_a_crash_in_a_later_run_never_passes(tracked):
    assert tracked(Kernel(a="P", b="P", c="FX"), Kernel())[0] == Exit.FAIL
    assert tracked(Kernel(a="P", b="P", c="FFF"), Kernel(c="X"))[0] == Exit.INCONCLUSIVE
