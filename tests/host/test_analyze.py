# SPDX-License-Identifier: GPL-2.0
"""Tests the analyzer through `check` and `analyze`, on C patches to callers of the refcount."""

import json
import re

import pytest
from c_patches import check, comment, names, sampled, series, written
from crates import run_cargo

from folio_storm.errors import Exit
from folio_storm.userspace import analyzer

ACCEPT = "--accept", "analyzed"
[LEAK] = series("paths/broken/zswap-writeback-strands-a-folio")


def found(result):
    return {(it["kind"], it["function"]) for it in result["violations"]["list"]}


def expected(name):
    [patch] = series(name)
    return comment(patch, "expect"), comment(patch, "function")


@pytest.mark.parametrize("name", sampled("paths/broken", 12))
def test_a_broken_caller_fails_for_its_reason(cli, name):
    status, result = check(cli, *series(name), *ACCEPT)
    assert (status, expected(name) in found(result)) == (Exit.FAIL, True), found(result)


@pytest.mark.parametrize("name", sampled("paths/correct", 12))
def test_a_correct_caller_is_analyzed(cli, name):
    status, result = check(cli, *series(name), *ACCEPT)
    assert status == Exit.PASS, result["reason"] or found(result)
    assert "analyzed" in {it["status"] for it in result["functions"]}


@pytest.mark.parametrize("name", names("paths/fixes"))
def test_a_real_bug_is_reported_until_it_is_fixed(cli, name):
    [patch] = series(name)
    [file] = re.findall(r"(?m)^\+\+\+ b/(\S+)", patch.read_text())
    before, after = (
        json.loads(cli("analyze", "--json", *it).stdout) for it in ([file], ["--patch", patch])
    )
    assert expected(name) in found(before) - found(after)
    assert found(after) <= found(before)


def test_analyzed_is_no_pass_unless_it_is_accepted(cli):
    done = cli("check", *series("paths/correct/dedupe-puts-in-a-new-helper"))
    assert done.returncode == Exit.INCONCLUSIVE
    assert done.stdout.endswith("verdict: inconclusive (2 functions: 2 analyzed)\n")


@pytest.mark.slow
def test_an_old_fault_is_not_blamed_on_a_patch_that_renames_its_function(cli, tmp_path):
    file, name = "drivers/gpu/drm/ttm/ttm_tt.c", "ttm_tt_swapin"
    old = f"int {name}(struct ttm_tt *ttm)\n{{\n"
    new = "static int read_back(struct ttm_tt *ttm)\n{\n\tif (!ttm)\n\t\treturn -EINVAL;\n"
    export = f"EXPORT_SYMBOL_FOR_TESTS_ONLY({name});"
    patch = written(
        tmp_path, [(file, old, new), (file, export, f"{old}\treturn read_back(ttm);\n}}\n{export}")]
    )
    assert found(json.loads(cli("analyze", "--json", "--patch", patch).stdout)) == {
        ("leak", "read_back")
    }
    assert check(cli, patch, *ACCEPT)[0] == Exit.PASS


def test_a_finding_is_a_path_that_an_editor_can_jump_to(cli, tmp_path):
    for command in (["check", LEAK], ["analyze", "--patch", LEAK]):
        done = cli(*command, "--sarif", tmp_path / "out.sarif")
        [line] = re.findall(r"(?m)^mm/zswap\.c:(\d+): leak: ", done.stdout)
        assert f"{line} | return -ENOMEM;" in done.stdout
        assert "| if (entry != xa_load(tree, offset)) {" in done.stdout
        [run] = json.loads((tmp_path / "out.sarif").read_text())["runs"]
        [result] = (it for it in run["results"] if it["level"] == "error")
        place = result["locations"][0]["physicalLocation"]
        assert (result["ruleId"], place["region"]["startLine"]) == ("leak", int(line))
        assert len(result["codeFlows"][0]["threadFlows"][0]["locations"]) >= 3


def test_an_allowed_finding_is_shown_and_does_not_fail(cli):
    status, result = check(cli, LEAK, "--allow", "leak", *ACCEPT)
    assert (status, found(result)) == (Exit.PASS, {("leak", "zswap_writeback_entry")})


def test_a_function_with_too_many_paths_is_not_judged(cli, tmp_path):
    count = 14
    gets = "".join(f"\tif (want[{it}])\n\t\tfolio_get(f{it});\n" for it in range(count))
    params = ", ".join(f"struct folio *f{it}" for it in range(count))
    old = "static const struct mm_walk_ops mincore_walk_ops"
    new = f"void get_some(bool *want, {params})\n{{\n{gets}}}\n{old}"
    status, result = check(cli, written(tmp_path, [("mm/mincore.c", old, new)]), *ACCEPT)
    assert (status, "too many paths" in result["reason"]) == (Exit.INCONCLUSIVE, True)


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("mm/gupp.c", "Did you mean 'mm/gup.c'?"),
        ("/etc", "is not in the tree"),
        ("mm/Kconfig", "is not a C file"),
    ],
)
def test_a_wrong_name_is_refused(cli, name, told):
    done = cli("analyze", name)
    assert (done.returncode, told in done.stderr) == (Exit.USAGE, True)


def test_a_file_that_cannot_be_read_is_no_pass(cli):
    assert cli("analyze", "mm/mincore.c").returncode == Exit.PASS
    done = cli("analyze", "mm/mincore.c", "mm/nommu.c")
    assert (done.returncode, "mm/nommu.c was not read" in done.stdout) == (Exit.INCONCLUSIVE, True)


def test_the_analyzers_own_tests():
    assert "2 passed" in run_cargo(analyzer.CRATE, "test")


@pytest.mark.slow
def test_the_rates_reach_their_targets(cli):
    done = cli("measure", "--json", "mutants", "reports", "alarms")
    figures = [json.loads(it)["value"] for it in done.stdout.splitlines()]
    deleted, doubled, reports, cut_short, alarms = figures
    assert (deleted >= 70, doubled >= 80, reports <= 15, cut_short < 1, alarms < 2) == (
        True,
    ) * 5, figures
