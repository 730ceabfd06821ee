# SPDX-License-Identifier: GPL-2.0
"""Tests what helps an author between revisions: the suggested fixes, and `check --against`."""

import re

import pytest
from c_patches import check, series, written
from toy import changed, commit, git

from folio_storm.check import judges
from folio_storm.commands.check import earlier_revision
from folio_storm.errors import Exit
from folio_storm.patches import change
from folio_storm.paths import SOURCE
from folio_storm.races import cures
from folio_storm.target import Target

FILE = "mm/zswap.c"
# The first three edits leak the same reference in the same function, each on a different path.
GONE = FILE, "\t\tret = -ENOMEM;\n\t\tgoto out;", "\t\treturn -ENOMEM;"
DAMAGED = FILE, "\t\tret = -EIO;\n\t\tgoto out;", "\t\treturn -EIO;"
ERASED = FILE, "\tcount_vm_event(ZSWPWB);", "\tif (!entry->length)\n\t\treturn 1;"
MOVED = FILE, "static int zswap_writeback_entry(", "\n" * 30 + "static int zswap_writeback_entry("


def revision(folder, edits):
    folder.mkdir()
    return written(folder, edits)


def test_every_kind_has_a_cure():
    kinds = (SOURCE / "rust/checker/violation.rs").read_text().partition("Kind {")[2]
    module = re.findall(r'"(\w+)"', kinds.partition("}")[0])
    assert "wrong_destructor" in module
    assert {*module, *judges.KINDS, "no_progress"} <= cures.CURES.keys()


def test_leaks_in_one_function_are_told_apart(cli, tmp_path):
    old = revision(tmp_path / "v1", [GONE, DAMAGED])
    new = revision(tmp_path / "v2", [MOVED, DAMAGED, ERASED])
    status, result = check(cli, new, "--against", old)
    sources = {it["site"]["line"]: it["path"][-1]["source"] for it in result["violations"]["list"]}
    against = result["against"]
    assert (status, against["verdict"], against["not_seen"]) == (Exit.FAIL, "fail", [])
    assert [sources[it["site"]["line"]] for it in against["new"]] == ["return 1;"]
    assert [sources[it["site"]["line"]] for it in against["still_there"]] == ["return -EIO;"]
    assert [it["kind"] for it in against["fixed"]] == ["leak"]
    assert all(it["cure"] for it in result["violations"]["list"])


def test_the_verdict_is_the_new_revisions(cli):
    [old], [new] = series("broken/look-then-add"), series("correct/open-coded")
    done = cli("check", new, "--against", old)
    assert done.returncode == Exit.PASS
    assert re.search(r"\n  fixed:\n    use_after_free, in \d+ scenarios", done.stdout), done.stdout
    assert "\n  new: nothing\n  still there: nothing\nverdict: pass" in done.stdout
    done = cli("check", old, "--against", new)
    assert (done.returncode, "fixed: nothing\n  new:\n" in done.stdout) == (Exit.FAIL, True)
    assert "Usual fix: " in done.stdout


def test_what_was_not_looked_for_is_not_fixed(cli):
    [old], [new] = series("broken/look-then-add"), series("unseen/assembly")
    _, result = check(cli, new, "--against", old)
    is_complete = {it["name"]: it["complete"] for it in result["scenarios"]}
    assert {is_complete[it["scenario"]] for it in result["against"]["not_seen"]} == {False}
    assert {is_complete[it["scenario"]] for it in result["against"]["fixed"]} == {True}


@pytest.mark.parametrize("text", [None, "--- a/mm/gup.c\n+++ b/mm/gup.c\n@@ -1 +1 @@\n-no\n+yes\n"])
def test_a_fault_of_the_earlier_revision_is_told_as_such(cli, tmp_path, text):
    if text:
        (tmp_path / "v1.patch").write_text(text)
    done = cli("check", *series("correct/open-coded"), "--against", tmp_path / "v1.patch")
    assert (done.returncode, done.stdout) == (Exit.USAGE, "")
    assert "--against: " in done.stderr


@pytest.mark.parametrize("old", ["v1", "main..v1", "a patch"])
def test_in_git_both_revisions_have_the_branchs_baseline(repository, saved, old):
    for branch, lines in (("v1", [10, 20]), ("v2", [10, 30])):
        git(repository, "checkout", "-q", "--track", "-b", branch, "main")
        for line in lines:
            commit(repository, line)
    if old == "a patch":
        old = str(saved(git(repository, "diff", "main", "v1")))
    found = change.resolve(earlier_revision(Target(source=repository), [old]))
    assert changed(found.text("mm/page.c")) == [10, 20]
    assert changed(found.before.text("mm/page.c")) == []
