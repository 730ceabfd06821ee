# SPDX-License-Identifier: GPL-2.0
"""`bench ops` on real patches. These check what is run and reported, never how fast."""

import json
import re
import subprocess

import pytest
from c_patches import PATCHES, names, series

from folio_storm import cli as command_line
from folio_storm.bench import compiled, ops, saved
from folio_storm.commands import bench as command
from folio_storm.errors import Exit, SetupError
from folio_storm.patches import change
from folio_storm.setup import toolchain
from folio_storm.target import Target

BRIEF = "--repeats 2 --duration 1 --warmup 0".split()


def measured(*words, patches=()):
    """Measures the suite without requiring a race, which would depend on the host's other work."""
    words = [*words, *(f"--patch={patch}" for patch in patches)]
    args, machine = command_line.parse(["bench", "ops", *BRIEF, *words]), ops.machine()
    [suite], trees = command.plan(args, Target.from_args(args), machine)
    for block in suite.blocks:
        block.needs_race = False
    runner = ops.Runner(machine, trees)
    runner.prepare([suite])
    runner.measure(suite, 0.95)
    return suite


def failures(suite):
    return {(it.subject, it.words): (it.failure, it.detail) for it in suite.measured if it.failure}


def tool(name, *words, patches=()):
    target = Target(patches=tuple(patches))
    file = compiled.build(compiled.request(target, change.resolve(target))).file
    env = toolchain.environment(kernel_rust=False)
    return subprocess.check_output([name, *words, file], env=env, text=True)


def first_copy(function, patches=()):
    listing = tool("llvm-objdump", f"--disassemble-symbols={function}", patches=patches)
    return listing.split(f"<{function}>:")[1]


def test_a_patch_is_set_against_its_baseline_and_a_control(cli, tmp_path):
    patch = PATCHES / "slower/get.patch"
    done = cli("bench", "ops", "--patch", patch, *BRIEF, "--threads=1", "--results", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "building Linux" not in done.stderr and "booting" not in done.stderr
    assert "patched: applied" in done.stdout and "SAME CODE" not in done.stdout
    assert len(re.findall(r"(?m)^control +\d", done.stdout)) == 5
    assert max(map(len, done.stdout.split("\n== ")[1].splitlines())) <= 75
    rows = json.loads((tmp_path / "bench.json").read_text())["rows"]
    assert [row["subject"] for row in rows] == ["stock", "patched"] * 5
    assert all(row["control_low"] < row["control_high"] for row in rows)
    assert saved.load(tmp_path).suites[0].blocks[0].control.subject == "control"
    assert (tmp_path / "ops.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("name", names("correct"))
def test_a_correct_patch_has_every_figure(name):
    # With more threads than CPUs, a spinlock's next waiter can be preempted, unlike in a kernel.
    spins = any("SPINLOCK" in patch.read_text() for patch in series(name))
    suite = measured("--threads=1,2" if spins else "--threads=1,3", patches=series(name))
    assert failures(suite) == {}
    assert all(it.workers == case.threads for case in suite.measured for it in case.samples)
    assert all(len(case.samples) == 2 for case in suite.measured)


@pytest.mark.slow
def test_the_patched_kernels_series_is_booted_into_each_protocol():
    suite = measured("--threads=2")
    assert failures(suite) == {} and list(suite.kernels) == ["stock", "locked_bit", "handoff"]
    assert not any("HALF BOOTED" in note or "SAME CODE" in note for note in suite.notes)


def test_renamed_helpers_give_the_same_code_and_that_is_said():
    suite = measured("--threads=1", patches=series("correct/renamed"))
    assert failures(suite) == {} and any("SAME CODE" in note for note in suite.notes)


@pytest.mark.parametrize(
    ("name", "workload", "failure", "detail"),
    [
        ("put-refs-drops-one", "batch", "violation", "the final count was wrong"),
        ("null-pointer", "failed_get", "inconclusive", "faults in user space"),
        pytest.param(
            "waits-for-the-dead", "failed_get", "inconclusive", "not return", marks=pytest.mark.slow
        ),
    ],
)
def test_broken_code_gets_no_number(name, workload, failure, detail):
    found = failures(measured("--threads=1", patches=series(f"broken/{name}")))
    assert {subject for subject, _ in found} == {"patched"}
    assert found["patched", workload][0] == failure and detail in found["patched", workload][1]


def test_the_patchs_boot_code_runs_first(tmp_path):
    """The patch's get ignores a frozen count, but only after its initcall has enabled it."""
    text = (PATCHES / "broken/static-key.patch").read_text()
    (tmp_path / "blind.patch").write_text(text.replace("page_ref_count(page) && ", ""))
    found = failures(measured("--threads=1", patches=[tmp_path / "blind.patch"]))
    assert list(found) == [("patched", "failed_get")]
    assert "a get succeeded on a frozen folio" in found["patched", "failed_get"][1]


def test_the_code_is_x86s_own():
    """User-Mode Linux's headers would turn the release store of an unfreeze into a fence."""
    freeze = first_copy("freeze")
    assert "cmpxchg" in freeze and freeze.count("lock") == 1
    assert "fence" not in freeze and "call" not in freeze
    assert "%gs:" in first_copy("hot", series("correct/statistics"))


def test_what_is_out_of_line_stays_so():
    hot = first_copy("hot", series("correct/out-of-line"))
    assert "<__page_ref_get_live>" in hot and "cmpxchg" not in hot


@pytest.mark.parametrize("function", ["hot", "last_put", "__folio_put", "storm_freed"])
def test_the_code_is_at_every_alignment_and_no_patch_shifts_it(function):
    def offsets(*patches):
        found = re.findall(rf"(?m)^(\w+) . {function}$", tool("llvm-nm", "-n", patches=patches))
        return [int(address, 16) % 64 for address in found]

    assert offsets() == offsets(PATCHES / "slower/get.patch") == list(range(64))


def test_code_that_is_not_at_every_alignment_is_refused(monkeypatch):
    recipe = compiled._recipe()
    monkeypatch.setattr(compiled, "_recipe", lambda: f"{recipe}, aligned")
    monkeypatch.setattr(compiled, "UNALIGN", "true")
    with pytest.raises(SetupError, match="not at every alignment"):
        measured("--threads=1", patches=series("correct/renamed"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ops reads", "by itself"),
        ("ops --machine uml", "drop --machine"),
        ("ops --kernel debug", "only a config"),
        ("ops --threads 513", "at most 512"),
        ("ops --only nonesuch", "failed get, 1 thread"),
        ("ops --repeats 5 --time-limit 5", "needs a --precision"),
    ],
)
def test_bad_usage_is_refused_before_any_build(capsys, words, message):
    assert command_line.main(["bench", *words.split()]) == Exit.USAGE
    assert message in capsys.readouterr().err
