# SPDX-License-Identifier: GPL-2.0
"""Tests how a diff's paths and base are found, and what is reported when it does not apply."""

import shutil
import subprocess

import pytest
from toy import PAGE, changed, commit, diff, edit, git, hunk, judged, mail

from folio_storm.commands import bench
from folio_storm.errors import UsageError
from folio_storm.patches import change
from folio_storm.target import Target


def between(old, new, body=None):
    return f"--- {old}\n+++ {new}\n{body or hunk(5)}"


def creating(name, mode="100644", text="new"):
    head = f"diff --git a/{name} b/{name}\nnew file mode {mode}\n"
    return head + between("/dev/null", f"b/{name}", f"@@ -0,0 +1 @@\n+{text}\n{NO_NEWLINE}")


NO_NEWLINE = "\\ No newline at end of file\n"
DATE = "2026-11-02 10:00:00.000000000 +0000"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("./linux.orig/mm/page.c", "./linux/mm/page.c"),
        ("./mm/page.c", "./mm/page.c"),
        ("/usr/src/linux/mm/page.c", "/usr/src/linux/mm/page.c"),
        (f"/home/me/mm/old/mm/page.c\t{DATE}", f"/home/me/my linux/mm/page.c\t{DATE}"),
        (f"mm/page.c.orig   {DATE}", f"mm/page.c   {DATE}"),
        ("mm/page.c", "/tmp/edited.c"),
        ("../linux.orig/mm/page.c", "../linux/mm/page.c"),
        ("a/mm/page.c~mm-change-5", "a/mm/page.c"),
        ("i/mm/page.c", "w/mm//page.c"),
    ],
)
def test_however_a_path_is_spelled(tree, saved, old, new):
    assert judged(tree, saved(between(old, new)))[0] == [5]


def test_the_longest_path_that_the_tree_has_is_the_one_meant(tree, saved):
    (tree / "tools/mm").mkdir(parents=True)
    patch = saved(between("linux/tools/mm/page.c", "linux/tools/mm/page.c"))
    with pytest.raises(UsageError, match=r"there is no file tools/mm/page\.c"):
        judged(tree, patch)
    (tree / "tools/mm/page.c").write_text(PAGE)
    assert list(change.resolve(Target(source=tree, patches=(patch,))).edits) == ["tools/mm/page.c"]


def files(tree, patch):
    edits = change.resolve(Target(source=tree, patches=(patch,))).edits
    return {name: file and file.data.decode() for name, file in edits.items()}


def test_diff_of_two_absolute_trees_adds_and_removes(tree, saved, tmp_path):
    (tree / "mm/old.c").write_text("old\n")
    new = shutil.copytree(tree, tmp_path / "new")
    (new / "mm/old.c").unlink()
    (new / "fs").mkdir()
    (new / "fs/new.c").write_text("new\n")
    made = subprocess.run(["diff", "-Nru", tree, new], capture_output=True).stdout
    assert files(tree, saved(made)) == {"mm/old.c": None, "fs/new.c": "new\n"}


@pytest.mark.parametrize("prefixes", [["--no-prefix"], ["--src-prefix=x/y/", "--dst-prefix=z/y/"]])
@pytest.mark.parametrize("edited", [False, True])
def test_a_rename_with_other_prefixes(repository, saved, prefixes, edited):
    if edited:
        edit(repository, 5)
    git(repository, "mv", "mm/page.c", "mm/my folio.c")
    text = (repository / "mm/my folio.c").read_text()
    patch = saved(git(repository, "diff", "HEAD", *prefixes))
    git(repository, "reset", "-q", "--hard")
    assert files(repository, patch) == {"mm/page.c": None, "mm/my folio.c": text}


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        (diff(hunk(5), file="../linux/mm/page.c"), "outside the tree"),
        (between("../mm/page.c", "../mm/page.c"), "outside the tree"),
        (between("/etc/motd", "/etc/motd"), "outside the tree"),
        (between("/dev/null", "/tmp/new.c", "@@ -0,0 +1 @@\n+new\n"), "outside the tree"),
        (creating("mm/../../new"), "outside the tree"),
        ("diff --git a/Makefile b/x\nrename from Makefile\nrename to ../x\n", "outside the tree"),
        (creating("mm/link", "120000", "/etc"), "link outside the tree"),
        (creating("mm/link", "120000", "../../x"), "link outside the tree"),
        (creating("mm/page.c/new"), "is a link or a file"),
        (creating(".git/hooks/pre-commit"), r"is in \.git"),
        (creating("mm/.GIT/config"), r"is in \.git"),
        (between("linux/.git/config", "linux/.git/config"), r"is in \.git"),
        (creating("mm/" + "x" * 300), "too long"),
        (creating("x/" * 3000 + "y"), "too long"),
        (creating("mm/\x1b[2Jx"), r"mm/\\x1b\[2Jx has control characters"),
        (between('"a/mm/\\033x"', '"b/mm/\\033x"'), "control characters"),
    ],
    ids=lambda it: ascii(it)[1:30],
)
def test_a_path_that_no_source_file_has(tree, saved, patch, cause):
    with pytest.raises(UsageError, match=cause):
        judged(tree, saved(patch))


@pytest.mark.parametrize("form", [[], ["--reverse"], ["--format=fuller", "--stat", "--color"]])
def test_git_log_in_either_order(repository, saved, form):
    """Each commit depends on the previous commit, and their dates are too close to sort them."""
    for line in (5, 6, 7):
        commit(repository, line)
    patch = saved(git(repository, "log", "-p", *form, "first.."), "log")
    git(repository, "reset", "-q", "--hard", "first")
    lines, said = judged(repository, patch)
    assert lines == [5, 6, 7]
    assert said.splitlines()[1:] == [f"applied log (mm: change {it})" for it in lines]


def test_a_git_log_of_unknown_direction_is_refused(repository, saved, monkeypatch):
    monkeypatch.setenv("GIT_AUTHOR_DATE", "2026-11-02 10:00 +0000")
    commit(repository, 5)
    git(repository, "revert", "--no-edit", "HEAD")
    with pytest.raises(UsageError, match="its oldest or its newest commit comes first"):
        judged(repository, saved(git(repository, "log", "-p", "first..")))


def series(*hunks):
    return "".join(
        mail(f"[PATCH {n}/{len(hunks)}] p{n}", diff(it)) for n, it in enumerate(hunks, 1)
    )


AGAIN = hunk(5, old="changed 5").replace("+changed 5", "+changed 50")


def test_a_part_that_the_tree_has_is_skipped(tree, saved):
    edit(tree, 5)
    lines, said = judged(tree, saved(series(hunk(5), hunk(9)), "t"))
    assert lines == [5, 9] and "skipped t ([PATCH 1/2] p1), which is already in the tree" in said
    with pytest.raises(UsageError, match="already contains every patch"):
        judged(tree, saved(series(hunk(5))))
    with pytest.raises(UsageError, match=r"hunk #1 .* is already in the tree"):
        judged(tree, saved(series(hunk(5) + hunk(9), hunk(20))))


def test_a_part_in_the_tree_is_skipped_though_a_later_part_rewrote_it(tree, saved):
    (tree / "mm/page.c").write_text(PAGE.replace("line 5\n", "changed 50\n"))
    lines, said = judged(tree, saved(series(hunk(5), AGAIN, hunk(9))))
    assert (lines, said.count("skipped")) == ([50, 9], 2)


def test_a_removal_with_no_context_never_counts_as_already_applied(tree, saved):
    with pytest.raises(UsageError, match="does not apply"):
        judged(tree, saved(series("@@ -40 +39,0 @@\n-other\n", hunk(9))))


def test_the_context_that_did_not_match_is_shown(tree, saved):
    (tree / "mm/page.c").write_text("new\n" * 9 + PAGE.replace("line 6\n", "line six\n"))
    with pytest.raises(UsageError) as refusal:
        judged(tree, saved(series(hunk(20), hunk(5))))
    first, *rest = str(refusal.value).splitlines()
    assert "hunk #1 of mm/page.c, at line 4, does not match" in first and "--skip 2" in first
    assert rest[0].endswith("starting at line 13:")
    assert rest[1:] == ["   line 4", "   line 5", "  -line 6", "  +line six"]


@pytest.fixture
def posted(repository, saved):
    """Two patches on the base `first`. The second, to line 6, has the first as a prerequisite."""
    for line in (5, 6):
        commit(repository, line)
    git(repository, "tag", "five", "HEAD~")
    needed = saved(git(repository, "format-patch", "--stdout", "-1", "five", "--base=first"), "5")
    patch = saved(git(repository, "format-patch", "--stdout", "-1", "--base=first"), "6")
    git(repository, "reset", "-q", "--hard", "first")
    return needed, patch


def test_a_series_goes_on_its_base(repository, posted):
    commit(repository, 30)
    edit(repository, 20)
    lines, said = judged(repository, posted[0])
    assert (lines, "the series' base-commit" in said) == ([5], True)
    assert judged(repository, posted[0], baseline="HEAD")[0] == [5, 20, 30]

    wanted = Target(source=repository, patches=posted[:1])
    git(repository, "branch", "--set-upstream-to", git(repository, "branch", "up") or "up")
    assert changed(change.resolve(change.from_fork_point(wanted)).text("mm/page.c")) == [5]
    kernels = [change.resolve(it) for it in bench.rivals(wanted, None).values()]
    assert [changed(it.text("mm/page.c")) for it in kernels] == [[], [5]]


def test_a_prerequisite_is_given_or_committed_or_waived(repository, posted, saved):
    with pytest.raises(UsageError, match="prerequisite-patch-id"):
        judged(repository, posted[1])
    assert judged(repository, *posted)[0] == [5, 6]
    other = saved(diff(hunk(20)) + f"prerequisite-patch-id: {'ab' * 20}\n")
    assert (
        "did not find the prerequisite patch abab" in judged(repository, other, incomplete=True)[1]
    )
    git(repository, "am", "-q", posted[0])
    commit(repository, 30)
    assert judged(repository, posted[1])[0] == [5, 6]
