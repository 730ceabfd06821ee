# SPDX-License-Identifier: GPL-2.0
"""Tests how consoles, KTAP and results become a verdict. Every kind of failure must fail."""

import json
import os
import shlex
import subprocess
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from folio_storm import report, torture
from folio_storm.guest import Guest, ktap, lengthen
from folio_storm.guest.console import find_splats
from folio_storm.setup import source
from folio_storm.target import Target
from folio_storm.torture import Case, faults, formats

KTAP = """KTAP version 1
1..1
    KTAP version 1
    # Subtest: folio_storm_a
    1..2
    ok 1 first
    ok 2 second
ok 1 folio_storm_a
"""


@pytest.mark.parametrize(
    "line",
    [
        "WARNING: mm/gup.c:229 at try_grab_folio+0x1b/0x100, CPU#0: sh/42",
        "WARNING: possible circular locking dependency detected",
        "BUG: Bad page state in process sh  pfn:01234",
        "BUG: KASAN: slab-use-after-free in f+0x1/0x2",
        "kernel BUG at include/linux/mm.h:1152!",
        "Oops: general protection fault, probably for non-canonical address",
        "Internal error: Oops: 0000000096000004 [#1]  SMP",
        "Kernel panic - not syncing: Segfault with no mm",
        "watchdog: BUG: soft lockup - CPU#1 stuck for 22s!",
        "rcu: INFO: rcu_preempt detected stalls on CPUs/tasks:",
        "rcu: INFO: rcu_sched self-detected stall on CPU",
        "INFO: task sh:42 blocked for more than 120 seconds.",
        "kmemleak: 2 new suspected memory leaks (see /sys/kernel/debug/kmemleak)",
    ],
)
def test_splats(line):
    for prefix in ("[    1.000000] ", "[    1.000000][    T1] ", "cut short [    1.000000] "):
        assert len(find_splats(f"[    0.900000] before\n{prefix}{line}\n")) == 1


def test_what_only_looks_like_a_splat():
    assert not find_splats("WARNING: from a tool\n[  1.0] x: DEBUG: y\n[  1.1] ok 1 no_BUG: z\n")


def parse(text, suites=("folio_storm_a",), least=2):
    console = "".join(f"[    1.000000] {line}\n" for line in text.splitlines())
    return ktap.parse(console, source.debian(source.SERIES), set(suites), least)


def test_kunit_passes_after_the_kernels_own_document():
    parsed = parse("KTAP version 1\n1..0\n" + KTAP)
    assert parsed.passed
    assert parsed.tests == {"folio_storm_a.first": "SUCCESS", "folio_storm_a.second": "SUCCESS"}


def test_kunit_fails():
    assert not parse(KTAP.replace("ok 2", "not ok 2")).passed
    assert not parse(KTAP[: KTAP.index("    ok 2")]).passed
    assert not parse("", suites=(), least=0).passed
    assert parse(KTAP, least=3).errors == ["2 tests ran, but the source has 3"]
    assert parse(KTAP, suites=["folio_storm_b"]).errors == ["suite folio_storm_b did not run"]


@pytest.mark.parametrize(
    ("verdict", "total", "unknown", "strict", "forgiving"),
    [
        ("pass", 0, 0, 0, 0),
        ("fail", 2, 0, 1, 0),
        ("fail", 2, 1, 1, 1),
        ("fail", 0, 0, 1, 1),
        ("inconclusive", 0, 0, 4, 4),
        ("stopped", 0, 0, 4, 4),
    ],
)
def test_only_known_defects_are_forgiven(verdict, total, unknown, strict, forgiving):
    results = [{"verdict": verdict, "violations": {"total": total, "unknown": unknown}}]
    assert report.status(results) == strict
    assert report.status(results, forgive_known=True) == forgiving


def test_a_storm_is_lengthened_until_it_is_enough_or_at_its_longest():
    def durations(needed, first_ms, longest_ms):
        return lengthen.until(lambda ms: ms >= needed, lambda ms: ms, first_ms, longest_ms)

    assert durations(0, 100, 5000) == [100]
    assert durations(500, 100, 5000) == [100, 400, 1600]
    assert durations(9000, 100, 5000) == [100, 400, 1600, 5000]
    assert durations(9000, 7000, 5000) == [7000]


def test_the_verdict_of_torture():
    def verdict(*verdicts):
        return torture.verdict([Case("", verdict) for verdict in verdicts])

    assert verdict("pass", "known defect", "inconclusive") == "pass"
    assert verdict("pass", "pass", "fail") == "fail"
    assert verdict("pass", "inconclusive") == verdict() == "inconclusive"


def test_torture_needs_a_conclusive_case_of_every_workload():
    cases = [Case("", "pass", workload="hot")] * 9 + [Case("", "inconclusive", workload="churn")]
    assert (torture.verdict(cases), torture.unproven(cases)) == ("inconclusive", {"churn"})
    assert torture.verdict([*cases, Case("", "known defect", workload="churn")]) == "pass"


def test_ci_systems_read_any_text():
    nasty = 'a "b" <c> & \x1b # SKIP\nok 9 forged'
    cases = [Case("one", "pass"), Case(nasty, "fail", [nasty]), Case("three", "inconclusive")]
    results = [line for line in formats.ktap(cases).splitlines() if not line.startswith("#")]
    assert [line.split()[0] for line in results] == ["KTAP", "1..3", "ok", "not", "ok"]
    assert ["# SKIP" in line for line in results[2:]] == [False, False, True]
    suite = ElementTree.fromstring(formats.junit(cases)).find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert suite.find("testcase/failure").text.startswith('a "b" <c> &')


@pytest.mark.parametrize(
    ("target", "protocol", "ours"),
    [
        (Target(kernel="locked_bit"), "kernel", True),
        (Target(kernel="locked_bit", patches=(Path("mine"),)), "kernel", False),
        (Target(source=Path("mine")), "kernel", False),
        (Target(kdir=Path("mine")), "kernel", False),
        (Target("host"), "kernel", False),
        (Target("host"), "locked_bit", True),
    ],
)
def test_only_our_own_code_has_known_defects(target, protocol, ours):
    found = {"kind": "wrong_destructor", "known": True, "defect": "stolen_zero", "detail": ""}
    violations = {"total": 40, "unknown": 0, "list": [found]}
    text = json.dumps(
        {"verdict": "fail", "params": {"protocol": protocol}, "violations": violations}
    )
    result = Guest.result(SimpleNamespace(target=target, read=lambda name: text))
    assert result["violations"]["unknown"] == (0 if ours else 40)
    assert ("stolen_zero" in json.dumps(result), "known" in report.findings(result)[0]) == (
        ours,
        ours,
    )
    assert report.status([result], forgive_known=True) == (0 if ours else 1)


def test_a_fault_waits_for_the_storms_clock(tmp_path):
    """Ordinary files stand in for those of a module whose storm is slow to start."""
    os.mkfifo(tmp_path / "run")
    states = ["busy", "running elapsed_ms=0 ops=0", "running elapsed_ms=1 ops=9"]
    script = f"""
    d={shlex.quote(str(tmp_path))}; echo idle >$d/status
    for state in {shlex.join(states)}; do
        echo $state >$d/new; mv $d/new $d/status; sleep 0.2
    done &
    {faults.PRELUDE} start; cat $d/status $d/run
    """
    assert subprocess.check_output(["sh", "-c", script], text=True).strip() == states[-1]
