# SPDX-License-Identifier: GPL-2.0
"""Tests the kernel cache on a toy tree."""

import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from toy import PAGE, changed, commit, diff, edit, hunk, mail

from folio_storm import cache
from folio_storm.build import kbuild, kernel
from folio_storm.errors import UsageError
from folio_storm.patches import change, diffs, patching
from folio_storm.paths import PATCHES
from folio_storm.setup import source, toolchain
from folio_storm.target import Target

HVO = "mm/hugetlb_vmemmap.c"


def kdir(done):
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())


def history(done):
    return (kdir(done) / "history").read_text().split()


def test_two_commands_at_once_build_once(build, tarball):
    with ThreadPoolExecutor() as pool:
        both = list(pool.map(lambda _: build("--source", tarball, TOY_SECONDS="1"), range(2)))
    assert kdir(both[0]) == kdir(both[1])
    assert history(build("--source", tarball)) == ["configured", "started"]


def test_a_broken_off_build_resumes(build, tarball):
    failed = build("--source", tarball, TOY_FAILS="1")
    assert (failed.returncode, "build.log" in failed.stderr) == (3, True)
    assert history(build("--source", tarball)) == ["configured", "started", "started"]


@pytest.mark.slow
def test_the_unconfined_build_of_a_killed_command_is_waited_for(build, tarball):
    assert build("--source", tarball, "--no-sandbox", TOY_KILLS="1").returncode == -signal.SIGKILL
    again = history(build("--source", tarball))
    assert again == ["configured", "started", "orphan-ended", "started"]


def test_the_key_follows_options_and_not_comments(build, tarball, saved):
    def where(text):
        return kdir(build("--source", tarball, "--where", "--config", saved(text)))

    assert where("CONFIG_A=y\n") == where("# Why\r\nCONFIG_A=y\r\n") != where("CONFIG_A=m\n")


def test_an_option_that_kconfig_drops_is_named(build, tree, saved):
    done = build("--source", tree, "--config", saved("CONFIG_UNMET=y\n"))
    assert (done.returncode, "did not accept CONFIG_UNMET=y" in done.stderr) == (3, True)


@pytest.mark.slow
def test_an_edit_to_the_users_tree_is_built(build, tree, saved):
    for words in ([], ["--patch", saved(diff(hunk(5)))]):
        kdir(build("--source", tree, *words))
        with (tree / "mm/page.c").open("a") as file:
            file.write(f"edit {len(words)}\n")
        built = kdir(build("--source", tree, *words)) / "built"
        assert built.read_text().endswith(f"edit {len(words)}\n")
    assert "changed" not in (tree / "mm/page.c").read_text()


def test_diffs_and_mailboxes_apply_in_order_to_a_copy(build, tarball, saved):
    encoded = diff(hunk(20)).replace("changed", "chan=\nged")
    mbox = (
        mail("[PATCH 0/2] cover", "No diff here.\n")
        + mail("[PATCH 1/2] first", "Why.\n---\n" + diff(hunk(10)))
        + mail("Re: [PATCH 1/2] first", "Or this?\n" + diff(hunk(15)))
        + mail("[PATCH 2/2] second", encoded, "Content-Transfer-Encoding: quoted-printable\n")
    )
    crlf = diff(hunk(30)).replace("\n", "\r\n")
    done = build("--source", tarball, "--patch", saved(mbox), "--patch", saved(crlf, "b.diff"))
    lines = (kdir(done) / "built").read_text().splitlines()
    assert [line for line in lines if "changed" in line] == [f"changed {n}" for n in (10, 20, 30)]
    assert (kdir(build("--source", tarball)) / "built").read_text() == PAGE


@pytest.mark.parametrize(
    ("patch", "message"),
    [
        (
            mail("[PATCH] mine", diff(hunk(5), hunk(25, old="other"))),
            "([PATCH] mine) does not apply: hunk #2 of mm/page.c, at line 24",
        ),
        (diff(hunk(5), file="mm/gone.c"), "there is no file mm/gone.c"),
        ("Just words.\n", "contains no unified diff"),
    ],
    ids=["hunk", "file", "no diff"],
)
def test_a_bad_patch_is_explained(build, tarball, saved, patch, message):
    for _ in range(2):  # The first failure must leave no half-patched tree to be reused.
        done = build("--source", tarball, "--patch", saved(patch))
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_the_uml_fix_goes_only_where_it_is_needed(tree):
    assert len(kernel.recipe(Target("uml", "debug", pause_points=False)).patches) == 1
    for target in (Target("uml"), Target("vng", "debug"), Target("uml", "debug", source=tree)):
        assert kernel.recipe(replace(target, pause_points=False)).patches == ()


def test_hvo_is_patched_wherever_its_tails_are_read_only(tree):
    for patch in patching.shipped(PATCHES):
        for name in {it.partition("/")[2] for it in diffs.names(patch.diff)}:
            if (stock := source.debian(source.SERIES) / name).is_file():
                (tree / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(stock, tree / name)

    def patched(text):
        (tree / HVO).write_text(text)
        return change.resolve(Target(kernel="handoff", source=tree)).text(HVO)

    [fix] = patching.shipped(PATCHES / "hvo")
    read_only = "".join(re.findall(r"(?m)^[ -](.*\n)", fix.diff.decode().split("@@")[2]))
    assert "IS_ENABLED(CONFIG_PAGE_REF_FROZEN)" in patched(read_only)
    writable = read_only.replace("PAGE_KERNEL_RO", "PAGE_KERNEL")
    assert patched(writable) == writable
    with pytest.raises(UsageError, match=f"{HVO}, at line"):
        patched(read_only.replace("Remap", "Map"))


def test_only_the_cache_needs_a_path_that_kbuild_can_take(build, tree, tmp_path):
    done = build("--source", tree.rename(tmp_path / "my linux"))
    assert (kdir(done) / "built").read_text() == PAGE
    done = build(FOLIO_STORM_CACHE=str(tmp_path / "my cache"))
    assert (done.returncode, "set FOLIO_STORM_CACHE" in done.stderr) == (3, True)


def test_an_interrupted_directory_is_made_again(tmp_path):
    def interrupted(into):
        (into / "half").touch()
        raise subprocess.SubprocessError

    with pytest.raises(subprocess.SubprocessError):
        cache.once(tmp_path / "thing", interrupted)
    assert os.listdir(cache.once(tmp_path / "thing", lambda into: (into / "all").touch())) == [
        "all"
    ]


@pytest.mark.slow
def test_an_edited_patch_reuses_the_build_and_keeps_the_last_kernel(build, tarball, saved):
    kdir(build("--source", tarball))
    first, second = (build("--source", tarball, "--patch", saved(diff(hunk(n)))) for n in (5, 9))
    assert history(second) == ["configured", "started", "started", "started"]
    assert [changed((kdir(it) / "built").read_text()) for it in (first, second)] == [[5], [9]]
    assert changed((kdir(first) / "source/mm/page.c").read_text()) == [5]
    again = build("--source", tarball, "--patch", saved(diff(hunk(5))))
    assert (kdir(again), "building" in again.stderr) == (kdir(first), False)
    assert "applied a file; $(x)" in again.stderr


@pytest.mark.slow
def test_a_config_fragment_starts_from_the_build_without_it(build, tarball, saved):
    plain = kdir(build("--source", tarball))
    fragment = ("--config", saved("CONFIG_A=y\n", "fragment"))
    # The patch goes first, while there is still no build with this config to start from.
    for words in (["--patch", saved(diff(hunk(5)))], []):
        assert build("--source", tarball, *fragment, *words, TOY_FAILS="1").returncode == 3
        done = build("--source", tarball, *fragment, *words)
        assert history(done) == ["configured", "started", "configured", "started", "started"]
        assert "CONFIG_A=y" in (kdir(done) / ".config").read_text()
    assert "CONFIG_A=y" not in (plain / ".config").read_text()


@pytest.mark.slow
def test_a_patch_to_a_header_costs_the_next_patch_nothing(build, tarball, saved):
    kdir(build("--source", tarball))
    header = "--- /dev/null\n+++ b/mm/new.h\n@@ -0,0 +1 @@\n+new\n"
    for patch in (header, diff(hunk(5))):
        done = build("--source", tarball, "--patch", saved(patch))
        assert history(done) == ["configured", "started", "started"]


@pytest.mark.slow
def test_a_change_to_kconfig_is_configured_afresh(build, repository):
    kdir(build("--source", repository))
    (repository / "mm/Kconfig").write_text("config NEW\n")
    assert history(build("--source", repository)) == ["configured", "started"] * 2


def test_a_tree_with_a_build_in_it_is_built_and_left_alone(build, repository):
    commit(repository, 5)
    edit(repository, 9)
    for name in (".config", "mm/page.o"):
        (repository / name).write_text("mine")

    def state():
        return {path: path.lstat().st_ctime_ns for path in [repository, *repository.rglob("*")]}

    (repository / "Makefile").touch()  # This makes git want to refresh its index.
    before = state()
    built = kdir(build("--source", repository))
    assert (changed((built / "built").read_text()), state()) == ([5, 9], before)
    assert sorted(os.listdir(built / "source")) == [".gitignore", "Makefile", "mm"]
    assert os.listdir(built / "source/mm") == ["page.c"]


def test_the_tools_on_path_are_enough_without_apt(build, tree, tmp_path):
    (tmp_path / "bin").mkdir()
    for folder in toolchain.environment()["PATH"].split(":"):
        for tool in Path(folder).glob("*"):
            link = tmp_path / "bin" / tool.name
            if not tool.name.startswith(("apt", "dpkg")) and not link.is_symlink():
                link.symlink_to(tool)
    rustc, bindgen = ((tmp_path / "bin" / it).rename(tmp_path / it) for it in ("rustc", "bindgen"))
    (tree / "Makefile").write_text(
        "RUSTC = no\nBINDGEN = no\n"
        + (tree / "Makefile").read_text()
        + "\techo $(RUSTC) $(BINDGEN) $(RUST_LIB_SRC) >$(O)/tools\n"
    )
    (tmp_path / "library/core/src").mkdir(parents=True)
    (tmp_path / "library/core/src/lib.rs").touch()
    named = {"RUSTC": rustc, "BINDGEN": bindgen, "RUST_LIB_SRC": tmp_path / "library"}
    done = build("--source", tree, PATH=tmp_path / "bin", **named)
    assert (kdir(done) / "tools").read_text().split() == list(map(str, named.values()))
    bare = build("--source", tree, PATH=tmp_path / "bin", RUSTC=rustc)
    assert (bare.returncode, "Fedora: dnf install bindgen-cli" in bare.stderr) == (3, True), bare


def test_a_build_says_how_far_it_is(tmp_path):
    log = "  CC      mm/a.o\n" * (kbuild.USUAL_FILES["um"] // 2)
    assert kbuild.progress("um", tmp_path)(log).endswith("about 50%")
    for name in ("a.o", "b.o", "c.o", kbuild.DONE):
        (tmp_path / name).touch()
    again = kbuild.progress("um", tmp_path)
    assert again("  CC      mm/a.o\n") == "recompiled 1 of at most 3 files"
    assert again(f"{log}  LD      vmlinux.o\n") == "linking"
