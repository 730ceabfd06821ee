# SPDX-License-Identifier: GPL-2.0
"""Benchmarks on UML, too short to mean anything: these check what is reported, never how fast."""

import json
import os
from pathlib import Path

import pytest

from folio_storm.bench import pinning, runner, saved, suites, topology, user
from folio_storm.build import kernel
from folio_storm.errors import Exit, RefusedError
from folio_storm.guest import Guest
from folio_storm.target import Target

UML = Target("uml", cpus=2, memory=128)
BRIEF = "--machine uml --cpus 2 --repeats 2 --duration 40 --warmup 0".split()


def sweep(cli, *words):
    """Runs a short benchmark on the kernel that other tests have already built."""
    return cli("bench", "--kdir", kernel.get(UML).dir, *BRIEF, *words)


@pytest.fixture(scope="module")
def own_guest(results_folder):
    with Guest(UML, results_folder) as guest:
        yield guest


def test_a_sweep_reports_in_every_form(cli, tmp_path):
    words = "--protocols kernel,handoff,rcuref --workloads private,last_put folios=2 --json"
    done = sweep(cli, *words.split(), "--results", tmp_path)
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout)
    assert printed == json.loads((tmp_path / "bench.json").read_text())
    rows = {(row["workload"], row["subject"], row["threads"]): row for row in printed["rows"]}
    assert len(rows) == 12
    assert rows["last_put", "rcuref", 1]["failure"] == "refused"
    assert rows["private", "kernel", 2]["retries_per_op"] is None
    row = rows["private", "handoff", 2]
    assert row["ratio_low"] <= row["ratio"] <= row["ratio_high"] and row["baseline"] == "kernel"
    assert row["p50_ns"] <= row["p99_ns"] and 0 <= row["fairness"] <= 1
    assert row["retries_per_op"] == 0 and "folios=2" in row["words"]
    assert "private, 2 threads" in (tmp_path / "bench.txt").read_text()
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    again = sweep(cli, "--results", tmp_path)
    assert again.returncode == Exit.USAGE and "holds a benchmark already" in again.stderr


def test_a_protocol_that_measured_nothing_is_bad_usage(cli, tmp_path):
    words = "--protocols kernel,rcuref --workloads last_put --threads 1"
    done = sweep(cli, *words.split(), "--results", tmp_path)
    assert (done.returncode, "rcuref can do nothing" in done.stderr) == (Exit.USAGE, True), done


def test_a_planted_bug_gets_no_number(cli, tmp_path):
    words = "--protocols handoff --workloads mix --threads 1 check=1 bug=no_claim --duration 100"
    done = sweep(cli, *words.split(), "--results", tmp_path)
    assert done.returncode == Exit.FAIL, done.stdout + done.stderr
    assert "! handoff: violation: " in done.stdout
    assert saved.load(tmp_path).suites[0].cases[0].samples == []


def test_guest_cpus_sit_on_the_host_cpus_asked_for(own_guest):
    order = [place.cpu for place in reversed(topology.places())]
    assert "take turns" in pinning.pin(own_guest, order[:1])
    assert pinning.pin(own_guest, order) is None
    threads = own_guest.cpu_threads()
    assert [os.sched_getaffinity(thread) for thread in threads] == [{cpu} for cpu in order[:2]]

    def cpu_ns():
        return [int(Path(f"/proc/{it}/schedstat").read_text().split()[0]) for it in threads]

    for cpu in (0, 1):
        before = cpu_ns()
        own_guest.storm(protocol="rcu", workload="private", cpus=cpu, duration_ms=300)
        used = [after - was for was, after in zip(before, cpu_ns(), strict=True)]
        assert used.index(max(used)) == cpu


@pytest.mark.parametrize("name", [name for name in suites.SUITES if name != "ops"])
def test_every_case_of_a_suite_runs(own_guest, name):
    setting = suites.Setting("uml", 2, UML.memory // 4, [1, 2], [1, 2], [""], duration_ms=2)
    suite = suites.SUITES[name](setting)
    suite.warmup_ms = 0
    user.prepare([case.words for case in suite.cases])
    bencher = runner.Runner(runner.machine(UML), {}, own_guest.folder)
    for case in suite.cases:
        # A busy host may keep the guest off its CPUs for the whole of a short run.
        for suite.duration_ms in (2, 20, 200, 2000):
            result = bencher.run(own_guest, suite, case)
            assert not result.get("violations", {}).get("unknown"), case
            if result["ops"]:
                break
        assert len(result["threads"]) == case.threads, case
        runner.record(case, 0, result)
        assert len(case.samples) == 1 or case.failure == "known defect", case


def test_the_sparse_file_is_really_reclaimed(own_guest):
    user.prepare(["ext2"])
    result = user.run(own_guest, "reclaim processes ext2", [0], 0, 300)
    assert result["ops"] and result["counters"]["reclaimed"]


def test_the_watched_memory_sees_a_large_storm(own_guest):
    own_guest.write("/proc/sys/vm/drop_caches", "1")
    result = user.watched_storm(own_guest, "folios=4096 duration_ms=500", 1)
    assert result["peak_bytes"] > 0.9 * 4096 * 4096


@pytest.mark.parametrize("mode", ["threads", "processes"])
def test_a_worker_that_cannot_start_fails_the_run(own_guest, mode):
    with pytest.raises(RefusedError, match="cannot run on CPU 9"):
        user.run(own_guest, f"pread {mode} ramfs", [0, 9], 0, 1)


@pytest.mark.slow
def test_a_kernel_against_itself_with_all_guests_up(cli, tmp_path):
    built = kernel.get(UML).dir
    kernels = ["--kdir", built, "--baseline-kdir", built]
    done = cli("bench", "reads", "piggin", *BRIEF, *kernels, "--results", tmp_path)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("console*.log"))) == 6
    assert all(row["runs"] == 2 and row["control"] for row in saved.records(saved.load(tmp_path)))


@pytest.mark.slow
def test_an_emulated_guest_is_pinned_and_labelled(cli, tmp_path):
    words = "--emulate --cpus 2 --repeats 2 --duration 50 --protocols kernel --workloads private"
    done = cli("bench", *words.split(), "--results", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "EMULATED" in done.stdout and "NOT PINNED" not in done.stdout
