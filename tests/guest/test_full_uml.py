# SPDX-License-Identifier: GPL-2.0
"""`check --full` on User-Mode Linux, as a user runs it."""

import pytest
from booted import assert_every_step_passes, full
from c_patches import comment, names, series

from folio_storm.errors import Exit
from folio_storm.paths import SOURCE

pytestmark = pytest.mark.slow

FAULTY = series("callers/fails-on-request")


def kinds(step):
    return {it["kind"] for it in step["violations"]}


@pytest.mark.parametrize("kernel", ["stock", "handoff"])
def test_a_correct_kernel_passes(cli, kernel):
    assert_every_step_passes(cli, "uml", "--kernel", kernel)


def test_a_rival_makes_no_load_lose_its_writes(cli):
    done = cli("track", "--machine", "uml", "--cpus", 2, "--rival", "--seconds", 15, "disk")
    assert (done.returncode, "The loads ran on 1 CPU" in done.stdout) == (Exit.PASS, True), done


def test_a_correct_patch_to_a_header_passes(cli):
    assert_every_step_passes(cli, "uml", SOURCE / "Documentation/start/guess.patch")


def test_the_locked_bit_steals_a_zero_in_the_real_free_pages(cli):
    status, _, steps = full(cli, "uml", "--kernel", "locked_bit")
    assert status == Exit.FAIL
    for kind in ("wrong_destructor", "leak", "differs_from_mainline"):
        assert steps[f"replay {kind}"]["verdict"] == "reproduced"
    assert steps["replay stale_payload"]["verdict"] == "not reproduced"
    assert "x86" in steps["replay stale_payload"]["summary"]
    assert kinds(steps["storm callers"]) == {"wrong_destructor"}
    assert steps["audit after boot"]["verdict"] == steps["KUnit"]["verdict"] == "pass"


@pytest.mark.parametrize("name", [it for it in names("callers") if comment(*series(it), "step")])
def test_a_wrong_caller_of_right_primitives_fails(cli, name):
    [patch] = series(name)
    words = (patch, "--kernel", comment(patch, "kernel"))
    assert cli("check", *words).returncode in (Exit.FAIL, Exit.INCONCLUSIVE)
    status, result, steps = full(cli, "uml", *words)
    assert status == Exit.FAIL
    assert all("step" in it or "path" in it for it in result["violations"]["list"])
    # The allocator's own check may splat at the same wrong count.
    found = kinds(steps[comment(patch, "step")]) - {"assertion"}
    assert found and found <= set(comment(patch, "expect").split())
    assert "KUnit" in steps


def test_a_caller_that_no_load_runs_is_no_pass_though_every_step_has_passed(cli):
    status, result, steps = full(cli, "uml", *FAULTY)
    assert (status, result["lines"]["ran"]) == (Exit.INCONCLUSIVE, {})
    assert {step["verdict"] for step in steps.values()} == {"pass"}


@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_lost_guest_fails_its_step_and_the_rest_go_on(cli, fault):
    status, _, steps = full(cli, "uml", *FAULTY, "--append", f"page_frag_cache.fault={fault}")
    assert status == Exit.FAIL
    assert kinds(steps["storm callers"]) == {fault}
    assert ("asked to crash" in steps["storm callers"]["violations"][0]["detail"]) == (
        fault == "crash"
    )
    assert steps["storm churn"]["verdict"] == steps["KUnit"]["verdict"] == "pass"


def test_a_kernel_that_dies_before_it_has_a_console_fails(cli):
    status, _, steps = full(
        cli, "uml", *series("callers/dies-before-its-console"), "--kernel", "handoff"
    )
    assert (status, kinds(steps["boot"])) == (Exit.FAIL, {"crash"})
    assert "Bad page state" in steps["boot"]["violations"][0]["detail"]


@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_kernel_that_does_not_boot_fails(cli, fault):
    status, _, steps = full(
        cli, "uml", *FAULTY, "--append", f"page_frag_cache.fault={fault}_at_boot"
    )
    assert (status, kinds(steps["boot"])) == (Exit.FAIL, {fault})
    assert steps["the rest"]["verdict"] == "not run"


def test_an_allowed_crash_does_not_pass_a_kernel_that_never_booted(cli):
    words = "--append", "page_frag_cache.fault=crash_at_boot", "--allow", "crash"
    status, result, steps = full(cli, "uml", *FAULTY, *words, "--accept", "analyzed")
    assert (status, steps["boot"]["verdict"]) == (Exit.INCONCLUSIVE, "allowed")
    assert "the kernel does not boot" in result["reason"]
