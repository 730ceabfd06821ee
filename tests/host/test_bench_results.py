# SPDX-License-Identifier: GPL-2.0
"""From runs to statistics, tables, files and plots. The runs are made up, and nothing is timed."""

import csv
import json
import math
import random
from pathlib import Path

import pytest
from made_up import result
from matplotlib.image import imread
from scipy.stats import ttest_ind, ttest_rel
from stored import RELEASED

from folio_storm import cli
from folio_storm.bench import plots, runner, saved, schedule, stats, summary, text
from folio_storm.bench.model import Bench, Block, Case, Goal, Machine, Suite
from folio_storm.commands import bench as command
from folio_storm.errors import Exit, UsageError
from folio_storm.guest import machines
from folio_storm.target import Target


def case(subject, *millions, threads=2):
    made = Case(subject, threads, f"protocol={subject}")
    for repeat, rate in enumerate(millions):
        runner.record(made, repeat, result(round(rate * 1e6)))
    return made


def bench(*blocks, label="", emulated=False, goals=()):
    machine = Machine("a guest", emulated, "a host", list(range(8)), {"socket 2": 3, "SMT": 5})
    suite = Suite("sweep", "a title", 3, 100, 10, list(blocks), list(goals))
    return Bench(label, "folio-storm bench", "2026-01-01", 0.95, machine, [suite])


def usual(scale=1, **options):
    rates = {"kernel": (10, 20, 40), "locked_bit_c": (20.1, 39.9, 80), "same": (11, 19, 40)}
    cases = [case(name, *(scale * rate for rate in runs)) for name, runs in rates.items()]
    return bench(Block("hot", cases), **options)


def line_of(table, subject):
    return next(line for line in table.splitlines() if line.startswith(f"{subject} "))


def run(capsys, *words):
    status = cli.main(["bench", *map(str, words)])
    return (status, *capsys.readouterr())


def test_intervals_agree_with_scipys_t_tests():
    new, old = [12.0, 15.0, 11.0, 19.0], [10.0, 11.0, 10.5, 12.0]
    logs = [[math.log(value) for value in side] for side in (new, old)]
    for ours, theirs in (
        (stats.paired, ttest_rel(*logs)),
        (stats.unpaired, ttest_ind(*logs, equal_var=False)),
    ):
        expected = [math.exp(end) for end in theirs.confidence_interval(0.99)]
        assert list(ours(new, old, 0.99)[1:]) == pytest.approx(expected)
        assert ours(old, old, 0.99).is_noise
    assert stats.unpaired([2, 2], [1, 1], 0.95) == pytest.approx((2, 2, 2))


def test_equal_protocols_are_called_noise_as_often_as_the_confidence_says():
    rng = random.Random(1)

    def runs():
        return [rng.lognormvariate(0, 0.1) for _ in range(5)]

    assert 365 < sum(stats.paired(runs(), runs(), 0.95).is_noise for _ in range(400)) < 395


def test_the_table_has_every_figure_and_fits_in_mail():
    table = text.bench_text(usual())
    # The machine sped up fourfold meanwhile, and pairing takes that out.
    expected = "locked_bit_c 40.03 50.0 0.50 0.25 70 900 2.002 1.983-2.021"
    assert line_of(table, "locked_bit_c").split() == expected.split()
    assert line_of(table, "same").endswith("noise")
    assert table.isascii() and "\t" not in table and max(map(len, table.splitlines())) <= 75
    assert "emulated" not in table.lower()


def test_a_long_title_fits_in_mail():
    block = Block(
        "tmpfs, pread by processes", [case("kernel", 9, 10, 11, threads=16)], precision=0.5
    )
    table = text.bench_text(bench(block, emulated=True))
    assert "more threads than CPUs" in table and max(map(len, table.splitlines())) <= 75


def test_doubts_about_the_machine_are_printed():
    doubtful = usual(emulated=True)
    doubtful.machine.unpinned = "no reason"
    table = text.bench_text(doubtful)
    assert "EMULATED" in table and "hot, 2 threads (emulated)" in table
    assert "NOT PINNED: no reason" in table and "one each" not in table
    assert all(record["emulated"] for record in saved.records(doubtful))


def test_a_target_is_met_only_by_its_whole_interval():
    goals = [Goal("locked_bit_c", "kernel", 2, least) for least in (1.98, 2.0, 2.03)]
    found = saved.document(usual(goals=[*goals, Goal("same", "kernel", 1, 1)]))["targets"]
    assert [goal["verdict"] for goal in found] == ["met", "undecided", "missed", "not measured"]


@pytest.mark.parametrize(("known", "status"), [(False, Exit.FAIL), (True, Exit.PASS)])
@pytest.mark.parametrize("broken", [0, 1], ids=["baseline", "rival"])
def test_one_violation_takes_away_every_number(known, status, broken):
    spoilt = usual()
    runner.record(spoilt.suites[0].cases[broken], 3, result(10**6, "fail", known))
    records = saved.records(spoilt)
    assert not any(isinstance(value, float) for value in records[broken].values())
    assert records[1]["ratio"] is None
    table = text.bench_text(spoilt)
    assert not any(map(str.isdigit, line_of(table, records[broken]["subject"])))
    assert "leak" in table and "seed=7" in table
    assert summary.status(spoilt) == status


@pytest.mark.parametrize(
    ("threads", "unraced", "failure", "remark"),
    [(1, 3, None, False), (2, 0, None, False), (2, 1, None, True), (2, 2, "inconclusive", True)],
)
def test_threads_that_never_met_measured_nothing(threads, unraced, failure, remark):
    block = Block("hot", [Case("kernel", threads, "")])
    for repeat in range(3):
        runner.record(
            block.cases[0], repeat, result(9, "inconclusive" if repeat < unraced else "pass")
        )
    schedule.judge_races(block)
    assert (block.cases[0].failure, bool(block.cases[0].detail)) == (failure, remark)
    assert summary.status(bench(block)) == (Exit.INCONCLUSIVE if failure else Exit.PASS)


@pytest.mark.parametrize("label", ['=HYPERLINK("x","a,b")', "+1", "-2", " @x"])
def test_a_label_is_no_formula_in_a_spreadsheet(tmp_path, label):
    saved.save(usual(label=label), tmp_path)
    with (tmp_path / "bench.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == [f"'{label}"] * 3
    assert float(rows[1]["ratio"]) == pytest.approx(2.002, abs=0.001)
    assert saved.load(tmp_path) == usual(label=label)


def first_case(document):
    return document["suites"][0]["blocks"][0]["cases"][0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=3), "version 3"),
        (lambda d: d.pop("format"), "'format'"),
        (lambda d: d.pop("machine"), "'machine'"),
        (lambda d: d.update(label="\x1b[2J"), "'label'"),
        (lambda d: d["suites"][0].update(name="../x"), "bad name"),
        (lambda d: first_case(d)["samples"].pop(), "number of samples"),
        (lambda d: first_case(d)["samples"][0].update(ops="9"), "'ops'"),
        (lambda d: first_case(d)["samples"][0].update(elapsed_ns=0), "empty sample"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, damage, message):
    document = saved.document(usual())
    damage(document)
    (tmp_path / "x.json").write_text(json.dumps(document))
    with pytest.raises(UsageError, match=message):
        saved.load(tmp_path / "x.json")


def test_comparing_two_saved_results(tmp_path, capsys):
    for name, made in (("old", usual()), ("new", usual(scale=100, label="$\\frac$ 5"))):
        made.suites[0].cases[2].subject = name
        (tmp_path / name).mkdir()
        saved.save(made, tmp_path / name)
    words = ["--compare", tmp_path / "old", tmp_path / "new/bench.json", "--results", tmp_path]
    status, out, _ = run(capsys, *words)
    assert status == 0 and "leaves out 2 cases that only one result has" in out
    assert line_of(out, "kernel").split()[1:4] == ["20.00", "2000", "100.0"]
    assert "noise" not in line_of(out, "kernel")
    assert imread(tmp_path / "compare.png").std() > 0
    assert len((tmp_path / "compare.csv").read_text().splitlines()) == 3


def test_a_long_sweep_is_drawn_as_curves_with_the_boundaries(tmp_path, monkeypatch):
    blocks = [Block("hot", [case("kernel", 1, 2, n, threads=n)]) for n in (1, 2, 3, 5, 8)]
    long = bench(*blocks, emulated=True)
    titles = [line for line in text.bench_text(long).splitlines() if line.startswith("hot")]
    assert ["socket 2" in title for title in titles] == [False, False, True, False, False]
    assert ["SMT" in title for title in titles] == [False, False, False, True, True]
    drawn = []
    monkeypatch.setattr(plots.Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    plots.suite(long.suites[0], long, tmp_path)
    (axes,) = drawn[0].axes
    assert list(axes.lines[0].get_xdata()) == [1, 2, 3, 5, 8]
    assert {t.get_text(): t.get_position()[0] for t in axes.texts} == {"socket 2": 2.5, "SMT": 4.5}
    assert "EMULATED" in drawn[0].texts[0].get_text()


def test_a_plot_does_not_compare_what_pays_for_the_allocator(tmp_path, monkeypatch):
    rates = {"cas": (9, 10, 11), "handoff": (18, 20, 22.1), "kernel": (4, 5, 6)}
    mix = bench(Block("mix", [case(name, *runs) for name, runs in rates.items()]))
    drawn = []
    monkeypatch.setattr(plots.Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    plots.suite(mix.suites[0], mix, tmp_path)
    (axes,), (legend,) = drawn[0].axes, drawn[0].legends
    assert [it.get_text() for it in axes.texts] == ["", "2.00x", ""]
    assert "pays for the page allocator" in axes.get_title("left")
    assert [it.get_text() for it in legend.texts][:3] == ["baseline", "faster", "not comparable"]


def test_a_removers_price_stands_beside_the_gain():
    block = Block("writes", [Case("rcu_free", 2, "")], ["remover_ns", "unfreed_ns"])
    for repeat, (count, mean) in enumerate([(5, 8_000_000), (0, 0), (7, 12_000_000)]):
        removal = {"remover": {"count": 9, "mean_ns": 300}}
        removal["unfreed"] = {"count": count, "mean_ns": mean}
        runner.record(block.cases[0], repeat, result(10**8) | {"removal": removal})
    assert line_of(text.bench_text(bench(block)), "rcu_free").split()[3:5] == ["300", "10000.00"]


@pytest.mark.parametrize(
    ("commit", "shown", "ended"),
    # The second file is from a busy host, so some of its cases have no figures.
    [("d70c99b", "alternating boots", 0), ("a443a6a", "applied guess.patch", Exit.INCONCLUSIVE)],
)
def test_a_released_file_opens_whole(tmp_path, capsys, commit, shown, ended):
    """That commit wrote the file, which records the command that was run."""
    file = RELEASED / commit / "bench.json"
    then = json.loads(file.read_text())
    status, out, _ = run(capsys, "--show", file, "--results", tmp_path, "--json")
    assert status == ended
    assert_holds(json.loads(out), then)
    assert shown in (tmp_path / "bench.txt").read_text()
    assert all(imread(tmp_path / f"{suite['name']}.png").std() > 0 for suite in then["suites"])

    status, out, _ = run(capsys, "--compare", file, tmp_path, "--results", tmp_path, "--json")
    changes = [json.loads(line)["ratio"] for line in out.splitlines()]
    assert (status, changes) == (0, [1 if row["runs"] else None for row in then["rows"]])


def assert_holds(now, then):
    """Asserts that every field of `then` is in `now`, with the same value."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == pytest.approx(then)


@pytest.mark.parametrize(
    ("words", "kvm", "machine"),
    [
        ("", True, "vng"),
        ("", False, "uml"),
        ("--machine vng", False, "vng"),
        ("--emulate", 0, "vng"),
    ],
)
def test_kvm_if_it_works_else_uml(monkeypatch, words, kvm, machine):
    monkeypatch.setattr(machines, "emulated", lambda target: not kvm)
    args = cli.parser().parse_args(["bench", *words.split()])
    assert command.choose_machine(args).machine == machine


def test_a_patch_is_compared_with_the_kernel_beneath_it():
    assert list(command.rivals(Target(), None)) == ["stock", "locked_bit", "handoff"]
    mine = Target(kernel="handoff", patches=(Path("my.patch"),))
    expected = {"stock": Target(), "handoff": Target(kernel="handoff"), "patched": mine}
    assert list(command.rivals(mine, None).items()) == list(expected.items())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nonesuch", "choose from targets"),
        ("threads=4", "use --threads"),
        ("costs folios=2", "sweep only"),
        ("--repeats 1", "at least 2"),
        ("reads --kdir /", "--baseline-kdir"),
        ("--show /nonesuch", "measure nothing"),
    ],
)
def test_bad_usage_is_refused_before_any_build(capsys, words, message):
    status, out, err = run(capsys, "--machine", "uml", *words.split())
    assert (status, out) == (Exit.USAGE, "") and message in err


def test_nothing_destroys_a_stored_result(tmp_path, capsys):
    a, b = tmp_path / "a", tmp_path / "b"
    for folder in (a, b):
        folder.mkdir()
        saved.save(usual(label=folder.name), folder)
    (b / "compare.txt").write_text("an earlier comparison")

    def stored():
        return {file.read_bytes() for file in tmp_path.glob("*/*")}

    before = stored()
    status, _, err = run(capsys, "--show", a, "--results", b)
    assert (status, "holds a benchmark already" in err) == (Exit.USAGE, True)
    assert run(capsys, "--show", a, "--results", a, "--label", "new")[0] == 0
    assert run(capsys, "--compare", a, b, "--results", b)[0] == 0
    assert (saved.load(a).label, (a / "bench.txt").read_text().split()[0]) == ("a", "new")
    assert before < stored()
