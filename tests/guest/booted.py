# SPDX-License-Identifier: GPL-2.0
"""Runs `track` and `check --full` as a user does, and reads their results."""

import verdicts


def judged(cli, command, *arguments):
    return verdicts.judged(cli, command, "--cpus", 2, *arguments)


def full(cli, machine, *arguments):
    """Returns the exit status of `check --full`, its result, and its steps by name."""
    status, result = judged(cli, "check", "--full", "--machine", machine, *arguments)
    return status, result, {step["name"]: step for step in result["steps"]}


def first_tracked(result):
    return next(it for it in result["violations"]["list"] if "suspects" in it)


def assert_every_step_passes(cli, machine, *arguments):
    status, result, steps = full(cli, machine, *arguments)
    assert status == 0, result["reason"] or result["violations"]
    assert {step["verdict"] for step in steps.values()} == {"pass"}
    assert {"storm callers", "storm pagecache", "audit after compaction", "KUnit"} < set(steps)
    assert {"loads", "loads, spurious references", "progress"} < set(steps)
    assert result["tracker"]["events_without_stack"] < result["tracker"]["events"] / 100
    for audit in ("splits", "hugetlb", "memory hotplug"):
        assert (f"audit after {audit}" in steps) == (machine == "vng")
        assert (audit in " ".join(result["left_out"])) == (machine == "uml")
