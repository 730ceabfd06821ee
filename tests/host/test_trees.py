# SPDX-License-Identifier: GPL-2.0
"""Tests what is judged in a user's tree, its diff from the baseline, and its checkout."""

import os
import shutil
import subprocess
from dataclasses import replace

import pytest
from toy import changed, commit, diff, edit, git, hunk, judged

from folio_storm import cli
from folio_storm.build.checkout import checkout
from folio_storm.commands import bench
from folio_storm.errors import UsageError
from folio_storm.patches import change, trees
from folio_storm.target import Target

pytestmark = pytest.mark.usefixtures("own_cache")


@pytest.fixture
def history(repository):
    """On `main`, commits change lines 5 and 9, and 20 is uncommitted. `other` changes line 30."""
    git(repository, "checkout", "-qb", "other")
    commit(repository, 30)
    git(repository, "checkout", "-q", "main")
    for line in (5, 9):
        commit(repository, line)
    edit(repository, 20)
    return repository


def in_diff(found):
    return changed(found.diff.decode().replace("\n+", "\n"))


@pytest.mark.parametrize(
    ("fields", "lines", "new"),
    [
        ({}, [5, 9, 20], [20]),
        ({"committed": True}, [5, 9], []),
        ({"baseline": "first"}, [5, 9, 20], [5, 9, 20]),
        ({"range": "HEAD~.."}, [5, 9, 20], [9, 20]),
        ({"range": "first..HEAD~"}, [5], [5]),
        ({"range": "other..main", "committed": True}, [5, 9], [5, 9]),
        ({"range": "main...other"}, [30], [30]),
    ],
)
def test_what_is_judged_and_against_what(history, fields, lines, new):
    found, said = judged(history, **fields)
    assert (found, "uncommitted changes to mm/page.c" in said) == (lines, 20 in lines)
    net = change.resolve(Target(source=history, **fields))
    assert (in_diff(net), b"-changed" in net.diff) == (new, False)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"baseline": "nonesuch"}, "not a commit"),
        ({"baseline": "--all"}, "not a commit"),
        ({"range": "HEAD"}, "not a range"),
        ({"range": "HEAD..first"}, "wrong way round"),
    ],
)
def test_a_bad_revision(history, fields, cause):
    with pytest.raises(UsageError, match=cause):
        judged(history, **fields)


def test_a_range_needs_git(tree):
    with pytest.raises(UsageError, match="need a git tree"):
        judged(tree, baseline="HEAD")


def test_the_tree_that_we_are_in(history, monkeypatch):
    monkeypatch.chdir(history / "mm")
    monkeypatch.setenv("GIT_DIR", "elsewhere")

    def source(*words, **options):
        return Target.from_args(cli.parse(["run", *words]), **options).source

    assert (source(), source(here=True), source("--baseline", "first")) == (None, history, history)
    assert judged(history)[0] == [5, 9, 20]


def test_an_edit_that_git_was_told_to_overlook(history):
    git(history, "update-index", "--assume-unchanged", "mm/page.c")
    assert judged(history)[0] == [5, 9, 20]


def test_a_patch_for_another_base_is_merged_if_git_can(repository, saved):
    edit(repository, 7)
    patch = saved(git(repository, "diff"))
    git(repository, "checkout", "-q", ".")
    commit(repository, 5)
    lines, said = judged(repository, patch)
    assert (lines, "by a three-way merge" in said) == ([5, 7], True)
    # Changing line 6 causes a conflict, which remains when line 7 is changed too.
    for line in (6, 7):
        commit(repository, line)
        with pytest.raises(UsageError, match=r"does not apply.*--source"):
            judged(repository, patch)


def contents(root):
    files = (path for path in root.rglob("*") if ".git" not in path.parts)
    return {str(path.relative_to(root)): file for path in files if (file := trees.load(path))}


def test_every_kind_of_change_reaches_the_checkout_and_the_diff(repository, saved, tmp_path):
    before = shutil.copytree(repository, tmp_path / "before", ignore=lambda *_: [".git"])
    original = contents(before)
    git(repository, "mv", "mm/page.c", "mm/é moved.c")
    (repository / "mm/page.c").mkdir()
    (repository / "mm/page.c/new.h").write_text("no newline")
    (repository / "mm/link").symlink_to("page.c/new.h")
    (repository / "mm/blob").write_bytes(bytes(range(256)))
    (repository / "Makefile").chmod(0o755)
    uncommitted = change.resolve(Target(source=repository))
    git(repository, "add", ".")
    patch = saved(git(repository, "diff", "--cached", "--binary"))
    for found in (uncommitted, change.resolve(Target(source=before, patches=(patch,)))):
        with checkout(found, "test") as paths:
            assert contents(paths.source) == contents(repository)
        with checkout(replace(found, edits={}), "test") as paths:
            assert contents(paths.source) == original
    subprocess.run(["git", "apply"], input=uncommitted.diff, cwd=before, check=True)
    assert contents(before) == contents(repository)


@pytest.mark.parametrize("kind", ["tarball", "tree", "repository"])
def test_only_what_differs_is_new_to_make(request, saved, kind):
    source = request.getfixturevalue(kind)

    def use(*lines):
        patches = (saved(diff(*map(hunk, lines))),) if lines else ()
        with checkout(change.resolve(Target(source=source, patches=patches)), "test") as paths:
            files = [paths.source / "Makefile", paths.source / "mm/page.c"]
            assert changed(files[1].read_text()) == list(lines)
            new = [file.name for file in files if file.stat().st_mtime]
            for file in files:
                os.utime(file, (0, 0))
            return paths, new

    paths, _ = use()
    assert use(5) == (paths, ["page.c"])
    assert use(5) == (paths, [])
    assert use(9) == use() == (paths, ["page.c"])


def test_an_interrupted_checkout_is_repaired(history, monkeypatch):
    def use(**fields):
        with checkout(change.resolve(Target(source=history, **fields)), "test") as paths:
            return changed((paths.source / "mm/page.c").read_text())

    def store_and_die(root, files, store=trees.store):
        store(root, files)
        raise KeyboardInterrupt

    for broken in ({"range": "first..other"}, {}):
        assert use(committed=True) == [5, 9]
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(trees, "store", store_and_die)
            use(**broken)
    assert use(committed=True) == [5, 9]


def test_a_benchmark_calls_no_tree_of_the_users_stock(history):
    def kernels(**fields):
        return bench.rivals(Target(source=history, **fields), None)

    assert list(kernels(committed=True)) == ["source", "locked_bit", "handoff"]
    for fields, base in (({}, [5, 9]), ({"baseline": "first"}, [])):
        found = {
            name: judged(it.source, range=it.range, baseline=it.baseline, committed=it.committed)[0]
            for name, it in kernels(**fields).items()
        }
        assert list(found.items()) == [("baseline", base), ("source", [5, 9, 20])]


@pytest.mark.parametrize("added", [None, "mm", "."], ids=["no git", "partly in git", "in git"])
def test_a_copy_of_debians_source_which_ignores_everything(tree, added):
    (tree / ".gitignore").write_text("*.o\n.*\n/*\n!/debian/\n")
    if added:
        for words in ("init -q", f"add -f {added}", "commit -qm first"):
            git(tree, *words.split())
    for name in ("mm/new.h", "mm/page.o", "vmlinux", ".config"):
        (tree / name).write_text("mine")
    with checkout(change.resolve(Target(source=tree)), "test") as paths:
        assert contents(paths.source).keys() - {".gitignore"} == {
            "Makefile",
            "mm/page.c",
            "mm/new.h",
        }


def test_a_branch_is_compared_with_where_it_left_its_upstream(history):
    wanted = Target(source=history)
    assert change.from_fork_point(wanted) == wanted
    git(history, "branch", "--set-upstream-to", "other")
    assert in_diff(change.resolve(change.from_fork_point(wanted))) == [5, 9, 20]
    chosen = replace(wanted, baseline="HEAD~")
    assert change.from_fork_point(chosen) == chosen
