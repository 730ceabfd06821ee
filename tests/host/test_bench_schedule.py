# SPDX-License-Identifier: GPL-2.0
"""The order of runs, the stopping rule and the controls, on made-up hosts."""

import math
import random
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from made_up import result

from folio_storm.bench import runner, saved, schedule, stats, suites, summary, text
from folio_storm.bench.model import Bench, Block, Case, Machine, Sample, Suite
from folio_storm.errors import Exit

MACHINE = Machine("a guest", False, "a host", [0, 1], {})


@pytest.fixture(autouse=True)
def quiet_host(monkeypatch):
    monkeypatch.setattr(schedule, "_host_load", lambda cpus: 0)


def run_in_guests(monkeypatch, cases, run=lambda case: result(9), repeats=20, precision=None):
    """Measures `cases` in mock guests. Returns the suite, and a log of the boots and runs."""
    log = []

    @contextmanager
    def boot(_self, _suite, name, again):
        log.append(f"boot {name}")
        yield SimpleNamespace(check=lambda: None, name=name)
        log.append(f"halt {name}")

    def logged(_self, guest, _suite, case):
        log.append(f"{case.subject} in {guest.name}")
        return run(case)

    monkeypatch.setattr(runner.Runner, "_boot", boot)
    monkeypatch.setattr(runner.Runner, "run", logged)
    block = Block("hot", cases, needs_race=False, precision=precision)
    suite = Suite("s", "", repeats, 1, 0, [block], limit_s=precision and 1000)
    suites.add_controls(suite)
    runner.Runner(MACHINE, {}, Path()).measure(suite)
    return suite, log


def test_kernels_stay_up_and_take_turns_in_changing_order(monkeypatch):
    _, log = run_in_guests(monkeypatch, [Case(name, 2, "", kernel=name) for name in "ab"])
    assert sorted(log[:3]) == ["boot a", "boot b", "boot control"]
    assert all(line.startswith("halt") for line in log[-3:])
    rounds = [tuple(log[at : at + 3]) for at in range(3, len(log) - 3, 3)]
    assert [sorted(it) for it in rounds] == [["a in a", "b in b", "control in control"]] * 20
    assert len(set(rounds)) > 1


def test_a_precise_table_of_kernels_spans_several_boots(monkeypatch):
    def table(**length):
        cases = [Case(name, 2, "", kernel=name) for name in "ab"]
        suite, log = run_in_guests(monkeypatch, cases, **length)
        return log.count("boot a"), text.suite_text(suite, Bench("", "", "", 0.95, MACHINE))

    boots, printed = table(precision=0.5)
    assert boots == schedule.FEWEST_BOOTS and f"{boots} boots" in printed
    boots, printed = table(repeats=runner.RUNS_PER_BOOT)
    assert boots == 1 and "! one boot" in printed


def test_what_lasts_for_a_boot_is_no_gain():
    rng, boots = random.Random(7), [boot for boot in range(6) for _ in range(40)]

    def ratios():
        biases = [rng.gauss(0, 0.04) for _ in range(6)]
        return [math.exp(biases[boot] + rng.gauss(0, 0.05)) for boot in boots]

    series = [ratios() for _ in range(200)]
    assert sum(stats.mean(it, 0.95, boots).is_noise for it in series) > 180
    assert sum(stats.mean(it, 0.95).is_noise for it in series) < 150


@pytest.mark.parametrize(("overlaps", "raced"), [(2, True), (0, False)])
def test_a_short_run_has_raced_if_its_threads_met(overlaps, raced):
    short, case = result(100 * 1024, "inconclusive"), Case("kernel", 2, "")
    short["params"]["workload"], short["counters"]["overlaps"] = "hot", overlaps
    runner.record(case, 0, short)
    assert case.samples[0].raced == raced


def test_the_control_of_a_protocol_shares_its_guest(monkeypatch):
    suite, log = run_in_guests(monkeypatch, [Case(it, 2, f"protocol={it}") for it in "ab"])
    assert log.count("control in ") == 20 and suite.blocks[0].control.words == "protocol=a"


def test_a_busy_host_is_named(monkeypatch):
    monkeypatch.setattr(schedule, "_host_load", lambda cpus: 0.9)
    suite, _ = run_in_guests(monkeypatch, [Case("a", 2, "")])
    assert suite.notes == ["BUSY HOST: other work used 90% of the CPUs."]


@pytest.mark.parametrize(("verdict", "failure"), [("inconclusive", None), ("fail", "violation")])
def test_a_starved_run_is_made_again_but_not_a_failed_one(monkeypatch, verdict, failure):
    runs = iter([result(0, verdict), *[result(9)] * 20])
    suite, _ = run_in_guests(monkeypatch, [Case("kernel", 2, "")], lambda case: next(runs))
    assert (suite.cases[0].failure, len(suite.cases[0].samples)) == (failure, 0 if failure else 20)


def test_a_violation_in_the_control_is_the_baselines(monkeypatch):
    def run(case):
        return result(9, "fail" if case.subject == "control" else "pass")

    suite, _ = run_in_guests(monkeypatch, [Case(it, 2, "") for it in "ab"], run)
    assert [case.failure for case in suite.cases] == ["violation", None]
    assert summary.status(Bench("", "", "", 0.95, MACHINE, [suite])) == Exit.FAIL


def simulate(rate, precision=0.02, limit_s=1000, tables=1, control=False):
    """Measures a made-up suite, in which rate(subject, repeat) gives the rate of each run."""
    blocks = [
        Block(f"t{number}", [Case(it, 1, "") for it in ("old", "new")], precision=precision)
        for number in range(tables)
    ]
    suite = Suite("s", "", 2, 1, 0, blocks, limit_s=limit_s)
    if control:
        suites.add_controls(suite)

    def one_round(block, repeat):
        for case in block.measured:
            ops = round(1e9 * rate(case.subject, repeat))
            case.samples.append(Sample(repeat, ops, 10**9, 1, 1.0, True))

    schedule.measure(suite, MACHINE, 0.95, nullcontext(one_round))
    return suite


def ratios(suite):
    return [summary.ratio(block.cases[1], block.cases[0], 0.95) for block in suite.blocks]


def noisy_host(seed, slowdown=1.0):
    """Returns a rate function for simulate(), in which one run in 20 is badly disturbed."""
    rng = random.Random(seed)

    def rate(subject, _repeat):
        noise = rng.lognormvariate(0, 0.05) * (rng.uniform(0.5, 1) if rng.random() < 0.05 else 1)
        return noise * (slowdown if subject == "new" else 1)

    return rate


@pytest.mark.slow
def test_stopping_by_precision_keeps_the_coverage():
    found = ratios(simulate(noisy_host(1), tables=400))
    assert all(ratio.reach <= 0.02 for ratio in found)
    assert 368 <= sum(ratio.is_noise for ratio in found) <= 394


@pytest.mark.slow
def test_stopping_at_the_first_gain_would_lose_the_coverage(monkeypatch):
    def peek(block, confidence):
        ratio = summary.ratio(block.cases[1], block.cases[0], confidence)
        return ratio.reach if ratio.is_noise else 0

    monkeypatch.setattr(summary, "precision", peek)
    assert sum(ratio.is_noise for ratio in ratios(simulate(noisy_host(1), tables=100))) < 92


def test_a_slowdown_of_five_percent_is_found():
    found = ratios(simulate(noisy_host(2, 0.95), tables=50))
    assert all(ratio.high < 1 for ratio in found)
    assert sum(ratio.low <= 0.95 <= ratio.high for ratio in found) >= 44


def test_runs_that_are_not_independent_count_for_less(monkeypatch):
    rng = random.Random(3)

    def drifting():
        spells = [rng.gauss(0, 0.1) for _ in range(60)]
        return [math.exp(spell + rng.gauss(0, 0.02)) for spell in spells for _ in range(8)]

    series = [drifting() for _ in range(200)]
    assert sum(stats.mean(it, 0.95).is_noise for it in series) > 180
    monkeypatch.setattr(stats, "BATCHES", 1000)
    assert sum(stats.mean(it, 0.95).is_noise for it in series) < 140


def test_a_table_that_runs_out_of_time_says_so(monkeypatch, tmp_path):
    clock = iter(range(10**6))
    monkeypatch.setattr(schedule.time, "monotonic", lambda: next(clock))
    suite = simulate(noisy_host(4), precision=0.001, limit_s=50)
    table = text.suite_text(suite, Bench("", "", "", 0.95, MACHINE))
    assert "t0, 1 thread, 50 runs" in table and "! out of time" in table and "not 0.1%" in table


def booted(rng, between, runs, limit_s=None):
    """Simulates a table of two equal kernels, whose boots differ by the deviation `between`.

    Each run takes a second, and each boot has as many runs as it does in the real runner.
    """
    cases = [Case(it, 1, "", kernel=it) for it in ("old", "new")]
    block = Block("t", cases, needs_race=False, precision=limit_s and 0.02)
    suite, biases = Suite("s", "", runs, 1, 0, [block], limit_s=limit_s), {}
    progress = schedule.Progress(suite, block, 0.95)
    while not progress.is_done():
        boot = runner._boot_of(block, progress.runs)
        for case in cases:
            bias = biases.setdefault((case.kernel, boot), rng.gauss(0, between))
            ops = round(1e9 * math.exp(bias + rng.gauss(0, 0.05)))
            case.samples.append(Sample(progress.runs, ops, 10**9, 1, 1.0, True, boot=boot))
        progress.runs, progress.seconds = progress.runs + 1, progress.seconds + 1
    return suite


def covers(intervals):
    """Returns whether at least 275 of 300 intervals include 1.

    Correct 95% intervals fail this check about once in 200 times.
    """
    assert len(intervals) == 300
    return sum(it.is_noise for it in intervals) >= 275


@pytest.mark.slow
@pytest.mark.parametrize("between", [0.02, 0.04])
@pytest.mark.parametrize("limit_s", [5, 42, 400])
def test_a_table_of_kernels_that_runs_out_of_time_keeps_its_coverage(between, limit_s):
    rng = random.Random(8)
    found = [booted(rng, between, 2, limit_s) for _ in range(300)]
    assert {it.blocks[0].runs % runner.RUNS_PER_BOOT for it in found} == {0}
    assert covers([ratio for it in found for ratio in ratios(it)])


def test_a_table_whose_last_boot_is_short_keeps_its_coverage():
    rng = random.Random(9)
    assert covers([ratio for _ in range(300) for ratio in ratios(booted(rng, 0.04, 42))])


@pytest.mark.slow
@pytest.mark.parametrize("runs", [(120, 120), (120, 40), (42, 80)])
def test_a_comparison_of_saved_results_keeps_its_coverage(runs):
    rng = random.Random(10)

    def compared():
        old, new = (Bench("", "", "", 0.95, MACHINE, [booted(rng, 0.03, it)]) for it in runs)
        return summary.changes(old, new, 0.95)[0]

    assert covers([it.ratio for _ in range(150) for it in compared()])


@pytest.mark.parametrize(("runs", "warns"), [(40, True), (80, False)])
def test_a_comparison_of_single_boots_says_what_it_leaves_out(runs, warns):
    both = [Bench("", "", "", 0.95, MACHINE, [booted(random.Random(11), 0.03, runs)])] * 2
    printed = text.comparison(*both, *summary.changes(*both, 0.95), 0.95)
    assert ("ONE BOOT" in printed) == warns


def test_tables_of_different_lengths_are_saved_as_version_2(tmp_path):
    suite = simulate(noisy_host(5), tables=4, control=True)
    bench = Bench("", "", "", 0.95, MACHINE, [suite])
    assert len({block.runs for block in suite.blocks}) > 1
    assert "out of time" not in text.bench_text(bench)
    saved.save(bench, tmp_path)
    assert (saved.document(bench)["version"], saved.load(tmp_path)) == (2, bench)


@pytest.mark.parametrize(("bias", "unsteady"), [(1, False), (1.05, True)])
def test_controls_that_miss_are_a_warning(bias, unsteady):
    host = noisy_host(6)

    def rate(subject, repeat):
        return host(subject, repeat) * (bias if subject == "control" else 1)

    suite = simulate(rate, tables=5, control=True)
    table = text.suite_text(suite, Bench("", "", "", 0.95, MACHINE))
    table = " ".join(table.split())
    assert ("UNSTEADY" in table, "0 of 5 include 1" in table) == (unsteady, unsteady)
