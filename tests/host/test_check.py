# SPDX-License-Identifier: GPL-2.0
"""Tests `check` on C patches, as a user runs it."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from c_patches import check, comment, names, sampled, series

from folio_storm.check import scenarios
from folio_storm.errors import Exit
from folio_storm.paths import PATCHES as OUR_SERIES
from folio_storm.selftest import detectors
from folio_storm.setup import source


def kinds(result):
    """Return the kinds of violation that come first in some interleaving."""
    return {it["kind"] for it in result["violations"]["list"] if not it["consequence"]}


def cases(result):
    return {it["case"] for it in result["violations"]["list"] if not it["consequence"]} - {None}


@pytest.mark.parametrize("release", ["7.3", "6.12", pytest.param("7.2", marks=pytest.mark.slow)])
def test_stock_passes(cli, release, tmp_path):
    status, result = check(cli, "--series", release, cwd=tmp_path)
    assert (status, result["verdict"], result["complete"]) == (Exit.PASS, "pass", True)
    assert f"Linux {release}." in result["judged"][0]
    assert result["notes"] == []
    unraced = [it["name"] for it in result["scenarios"] if it["orders"] < 2]
    alone = [Path(it.name).stem for it in scenarios.usual() if not re.search(rb"\nB ", it.text)]
    # Linux 6.12 has no limit for a checked get, no holes in a batch and no frozen slabs.
    too_recent = {"checked-limit", "batch-with-holes", "put-of-a-slab"}
    assert unraced == [it for it in alone if it in unraced or it not in too_recent]
    assert too_recent <= set(unraced) or release != "7.3"


@pytest.mark.parametrize("name", sampled("correct", 9))
def test_a_correct_patch_passes(cli, name):
    status, result = check(cli, *series(name))
    # A patch that changes the dead value is also responsible for the callers that it leaves alone.
    audited = (result.get("raw_counts") or {"sites": []})["sites"]
    unsettled = [it for it in audited if it["status"] == "unsettled"]
    assert (kinds(result), len(result["doubts"])) == (set(), len(unsettled)), result["reason"]
    assert status == (Exit.INCONCLUSIVE if unsettled else Exit.PASS)
    assert result["lines"]["ran"]
    assert {it["status"] for it in result["functions"]} == {"explored"}
    if note := comment(series(name)[-1], "note"):
        assert any(it["detail"].startswith(note) for it in result["notes"])


@pytest.mark.parametrize("name", sampled("broken", 9) + sampled("planted", 9))
def test_a_broken_patch_fails_for_its_reason(cli, name):
    status, result = check(cli, *series(name))
    assert (status, result["verdict"]) == (Exit.FAIL, "fail")
    shown = kinds(result) | cases(result)
    for kind in comment(series(name)[-1], "expect").split():
        assert (kind.lstrip("!") in shown) != kind.startswith("!"), shown
    assert [it["detail"] for it in result["violations"]["list"] if not it["site"]] == []


@pytest.mark.parametrize("name", sampled("unseen", 9))
def test_what_was_not_seen_is_no_pass(cli, name):
    done = cli("check", "--json", *series(name))
    error = comment(series(name)[-1], "expect") == "error"
    assert done.returncode == (Exit.ENVIRONMENT if error else Exit.INCONCLUSIVE), done.stdout
    said = done.stderr if error else json.loads(done.stdout)["reason"]
    assert comment(series(name)[-1], "reason") in said
    assert "Traceback" not in done.stderr


def test_every_bug_of_a_protocol_has_a_form_in_c():
    storms = ("churn", "freeze", "failed_get")
    refcount = {bug.name for bug in detectors.bugs() if bug.protocol == "handoff"}
    lookup = {bug.name for bug in detectors.bugs() if not any(it in bug.storm for it in storms)}
    callers = {"early_unfreeze", "no_recheck"}
    assert {f"planted/{it}" for it in refcount - lookup - callers} <= set(names("planted"))


def test_our_locked_bit_shows_its_defects_and_handoff_passes(cli):
    status, result = check(cli, "--kernel", "locked_bit")
    assert status == Exit.FAIL
    shown = {
        it["kind"] for it in result["violations"]["list"] if "file" in it and not it["explained"]
    }
    assert shown == {"wrong_destructor", "leak", "stale_payload", "differs_from_mainline"}
    leaks = [it["scenario"] for it in result["violations"]["list"] if it["kind"] == "leak"]
    assert all(name.startswith("overflow") for name in leaks)

    status, result = check(cli, "--kernel", "handoff")
    assert status == Exit.PASS, result["reason"] or kinds(result)
    # With --kernel, folio_storm's own patches are part of the baseline.
    assert result["functions"] == []


def test_an_option_that_the_patch_adds_is_turned_on(cli, tmp_path):
    status, result = check(cli, *series("broken/behind-an-option"))
    assert (status, result["options"]) == (Exit.FAIL, {"CONFIG_PAGE_REF_BLIND": "n"})

    (tmp_path / "on").write_text("CONFIG_PAGE_REF_BLIND=y\n")
    status, result = check(cli, *series("broken/behind-an-option"), "--config", tmp_path / "on")
    assert (status, "use_after_free" in kinds(result)) == (Exit.FAIL, True)


@pytest.mark.slow
def test_our_series_as_a_users_patch_is_no_pass(cli):
    status, result = check(cli, *sorted(OUR_SERIES.glob("*.patch")))
    assert status != Exit.PASS
    assert "mm/memory-failure.c" in result["lines"]["not_judged"]


def test_the_timeline_has_the_users_lines_and_its_race_fails_again(cli, tmp_path):
    [patch] = series("broken/look-then-add")
    done = cli("check", patch, "--results", tmp_path)
    assert re.search(r"folio_try_get.* page_ref\.h:\d+\n", done.stdout)
    assert re.search(r" 0 -> 1 +page_ref\.h:251\n", done.stdout)
    race = tmp_path / "use_after_free.race"
    assert str(race) in done.stdout
    assert "B try_get pause\n" in race.read_text()
    again = cli("explore", "--json", "--protocol", "kernel,cas", "--patch", patch, race)
    verdicts = [json.loads(line)["verdict"] for line in again.stdout.splitlines()]
    assert verdicts == ["fail", "pass"]


@pytest.mark.slow
def test_an_allowed_kind_is_shown_and_hides_no_other(cli):
    allowed = ("--allow", "stale_payload")
    status, result = check(cli, *series("broken/relaxed-get"), *allowed)
    assert (status, result["verdict"], kinds(result)) == (Exit.PASS, "pass", {"stale_payload"})
    assert check(cli, *series("broken/locked-bit"), *allowed)[0] == Exit.FAIL
    done = cli("check", "--allow", "stale_paylod")
    assert (done.returncode, "the nearest is 'stale_payload'" in done.stderr) == (Exit.USAGE, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("correct/open-coded", 0),
        ("broken/one-try", 1),
        ("unseen/assembly", 125),
        ("unseen/does-not-compile", 125),
    ],
)
def test_bisect_skips_what_it_cannot_judge(cli, name, status):
    assert cli("check", "--bisect", *series(name)).returncode == status


@pytest.mark.slow
def test_inside_a_git_tree_it_judges_that_tree(cli, tmp_path):
    tree = tmp_path / "linux"
    subprocess.run(["cp", "-a", "--reflink=auto", source.debian(source.SERIES), tree], check=True)

    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        subprocess.run(["git", *identity, *words], cwd=tree, check=True, capture_output=True)

    git("init")
    git("add", "--force", ".")
    git("commit", "-m", "stock")
    git("checkout", "--track", "-b", "topic")
    git("apply", *series("broken/relaxed-get"))
    status, result = check(cli, cwd=tree / "mm")
    assert (status, kinds(result)) == (Exit.FAIL, {"stale_payload"})
    assert list(result["lines"]["ran"]) == ["include/linux/page_ref.h"]
    assert check(cli, "--committed", cwd=tree)[0] == Exit.PASS
    git("commit", "-am", "relax")
    assert check(cli, "--range", "HEAD~..HEAD", cwd=tree)[1]["lines"] == result["lines"]
    # The branch has an upstream, so committing hides nothing.
    assert check(cli, cwd=tree)[1]["functions"] == result["functions"]
    git("reset", "--hard", "HEAD~")
    git("apply", *series("unseen/vmscan-expected-count"))
    git("commit", "-am", "expect two")
    assert check(cli, cwd=tree)[0] == Exit.INCONCLUSIVE
    git("branch", "--unset-upstream")
    assert cli("check", cwd=tree).stdout.endswith("pass (nothing differs from the baseline)\n")
