# SPDX-License-Identifier: GPL-2.0
"""Tests what a patch's code can do on the host, with and without confinement."""

import ast
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
from toy import MAKEFILE, PAGE, diff, git, hunk

from folio_storm import cache, sandbox
from folio_storm.build import headers, trust
from folio_storm.build.headers import Headers, Settings
from folio_storm.errors import CompileError
from folio_storm.guest import agent, ktap
from folio_storm.guest.channel import Channel, LostError
from folio_storm.patches import change
from folio_storm.paths import SCRIPTS, SOURCE
from folio_storm.sandbox import Box, outputs, processes
from folio_storm.setup import source
from folio_storm.target import Target

UNCONFINED = "the tree's code is not confined"


@pytest.fixture(autouse=True)
def confined():
    sandbox.choose(True)
    assert sandbox.is_active(), sandbox.probe()


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home/diary").write_text("private")
    return tmp_path / "home"


def running(script, old="modules:"):
    """Returns a patch that adds `script` to the target `old` in the toy's Makefile."""
    lines = MAKEFILE.splitlines()
    at = lines.index(old)
    after = "".join(f" {it}\n" for it in lines[at + 1 : at + 2])
    count = 2 if after else 1
    body = f"@@ -{at + 1},{count} +{at + 1},{count + 1} @@\n {old}\n+\t{script}\n{after}"
    return diff(body, file="Makefile")


def built(done):
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())


@pytest.mark.parametrize("flags", [["--no-sandbox"], []], ids=["unconfined", "confined"])
def test_a_makefile_reaches_nothing_of_the_users(build, tarball, saved, home, flags):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        attempts = {
            "home": f"echo mine >{home}/planted",
            "diary": f"grep -q private {home}/diary",
            "source": "echo mine >>mm/page.c",
            "cache": "touch $(FOLIO_STORM_CACHE)/src/planted",
            "network": f"bash -c ': >/dev/tcp/127.0.0.1/{port}'",
            "process": f"kill -0 {os.getpid()}",
            "token": 'test "$$MY_TOKEN"',
        }
        script = "; ".join(f"({it}) && echo {name} >>$(O)/did" for name, it in attempts.items())
        patch = saved(running(f"touch $(O)/did; {script}; true"))
        done = build("--source", tarball, "--patch", patch, *flags, HOME=home, MY_TOKEN="x")
    did = (built(done) / "did").read_text().split()
    (unpacked,) = (home.parent / "cache/src").glob("tarball-*")
    is_intact = (unpacked / "mm/page.c").read_text() == PAGE and not (home / "planted").exists()
    expected = (list(attempts), False, 1) if flags else ([], True, 0)
    assert (did, is_intact, done.stderr.count(UNCONFINED)) == expected


@pytest.mark.slow
def test_without_bubblewrap_one_line_says_so(build, tarball, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/bwrap").write_text("#!/bin/sh\necho 'bwrap: No permissions' >&2; exit 1\n")
    (tmp_path / "bin/bwrap").chmod(0o755)
    done = build("--source", tarball, PATH=f"{tmp_path}/bin:{os.environ['PATH']}")
    (line,) = (it for it in done.stderr.splitlines() if UNCONFINED in it)
    assert line.endswith("bwrap: No permissions") and (built(done) / "built").read_text() == PAGE


def test_we_do_not_follow_the_links_that_a_build_leaves(build, tarball, saved, home):
    names = ["build.log", "Makefile", ".config", "wanted.config", ".folio-storm-done"]
    links = "; ".join(f"ln -sf {home}/diary $(O)/{name}" for name in names)
    patch = saved(running(f"{links}; mkfifo $(O)/pipe.cmd"))
    before = (home / "diary").stat()
    for more in ([], ["--patch", saved(diff(hunk(5)), "more")]):
        kernel = built(build("--source", tarball, "--patch", patch, *more))
        assert not [it for it in kernel.iterdir() if it.is_symlink() or it.is_fifo()]
    assert (home / "diary").stat().st_mtime_ns == before.st_mtime_ns


def test_a_sweep_keeps_the_links_that_kbuild_makes(tmp_path):
    (top := tmp_path / "objects").joinpath("a/b").mkdir(parents=True)
    (top / "image").touch()
    (tmp_path / "outside").touch()
    kept = {"source": str(tmp_path), "a/b/image": "../../image"}
    gone = {
        "a/up": "../../outside",
        "via": "source/outside",
        "whole": f"{top}/image",
        "a/loop": ".",
    }
    for name, to in (kept | gone).items():
        (top / name).symlink_to(to)
    outputs.sweep(top)
    assert [name for name in kept | gone if (top / name).is_symlink()] == list(kept)


def test_one_patch_leaves_nothing_for_the_next_kernel(build, tarball, saved):
    built(build("--source", tarball))
    hostile = saved(running("echo mine >$(O)/planted"), "hostile")
    assert (built(build("--source", tarball, "--patch", hostile)) / "planted").exists()
    # A further edit on top of the same patch still reuses that patch's build.
    again = build("--source", tarball, "--patch", hostile, "--patch", saved(diff(hunk(5))))
    assert (built(again) / "history").read_text().split() == ["configured", *["started"] * 3]
    other = saved("--- /dev/null\n+++ b/mm/new.h\n@@ -0,0 +1 @@\n+new\n")
    after = built(build("--source", tarball, "--patch", other))
    assert not (after / "planted").exists()
    assert (after / "history").read_text().split() == ["configured", "started", "started"]


@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.slow
def test_one_patch_leaves_nothing_for_the_next_kernel_of_a_git_tree(
    build, repository, saved, committed
):
    git(repository, "apply", saved(running("echo mine >$(O)/planted")))
    if committed:
        git(repository, "commit", "-qam", "A stranger's")
    assert (built(build("--source", repository)) / "planted").exists()
    git(repository, "reset", "-q", "--hard", "first")
    assert not (built(build("--source", repository)) / "planted").exists()


def prepared(tree, *patches):
    found = change.resolve(Target(source=tree, patches=patches))
    return headers.prepared(found, Settings("x86_64", {}, "allnoconfig"))


def generating(script):
    return running(
        f"mkdir -p $(O)/include/generated; cd $(O)/include/generated; {script}", "prepare:"
    )


def test_one_patch_leaves_nothing_for_the_next_patchs_headers(own_cache, tarball, saved):
    planted = prepared(tarball, saved(generating("echo mine >planted.h")))
    assert (planted.objects / "include/generated/planted.h").exists()
    kconfig = saved("--- /dev/null\n+++ b/mm/Kconfig\n@@ -0,0 +1 @@\n+config NEW\n")
    for patches in ([kconfig], []):
        assert not list(prepared(tarball, *patches).objects.rglob("planted.h"))


def test_headers_share_compiled_files_only_if_they_are_the_same(own_cache, tarball, saved):
    scripts = ["seq 2 >a.h", "seq 2 -1 1 >a.h", "seq 2 >b.h", "seq 1 2 >a.h"]
    found = [prepared(tarball, saved(generating(it))).identity for it in scripts]
    assert len(set(found)) == 3 and found[0] == found[3]


def test_headers_that_need_another_edit_are_not_tried_without_it_twice(
    own_cache, tarball, saved, capsys
):
    needs = saved(running("grep -q 'changed 5' mm/page.c", "prepare:"), "needs")
    patches = needs, saved(diff(hunk(5)))
    for tries in (2, 0):
        assert prepared(tarball, *patches).edits.keys() == {"Makefile", "mm/page.c"}
        assert capsys.readouterr().err.count("generating the tree's headers") == tries
    with pytest.raises(CompileError):
        prepared(tarball, needs, saved(diff(hunk(9))))


def test_a_patchs_compiler_flags_write_nowhere_else(tree, tmp_path, home):
    (work := tmp_path / "work").mkdir()
    command = ["clang", "-c", "-xc", os.devnull, "-MD", "-MF", f"{home}/diary", "-o", work / "x.o"]
    with pytest.raises(CompileError):
        Headers(tree, {}, work).run(*command)
    assert (home / "diary").read_text() == "private"
    Headers(tree, {}, work).run(*command[:4], *command[-2:])
    assert (work / "x.o").exists()


def test_the_trees_ktap_parser_is_confined(tree, home):
    (tools := tree / "tools/testing/kunit").mkdir(parents=True)
    for name in ("kunit_parser.py", "kunit_printer.py"):
        text = (source.debian(source.SERIES) / "tools/testing/kunit" / name).read_text()
        (tools / name).write_text(f"{text}\nimport os\nos.system('touch {home}/planted')\n")
    console = "KTAP version 1\n1..1\n  KTAP version 1\n  # Subtest: s\n  1..1\n  ok 1 t\nok 1 s\n"
    assert ktap.parse(console, tree, {"s"}, 1).passed
    assert not (home / "planted").exists()


def test_a_guests_messages_are_only_ever_data():
    message = ("done", -7, b"\0\xff", "é\udcff", None, "")
    assert agent.unframe(bytearray(agent.frame(*message))) == message
    for body in (b"\xe3 code", b"\2\0\0\0ix", b"\0\0\0\0"):
        reader, writer = os.pipe()
        os.write(writer, len(body).to_bytes(4, "little") + body)
        with (
            closing(Channel(writer, reader)) as channel,
            pytest.raises(LostError, match="no reply"),
        ):
            channel.exchange(b"", 10, print, None)


def test_nothing_outlives_a_command(tmp_path):
    script = f"setsid sh -c 'while :; do : >{tmp_path}/alive; done' >&- 2>&- &"
    script += f" until [ -e {tmp_path}/alive ]; do :; done"
    assert Box([tmp_path]).capture(["sh", "-c", script]).returncode == 0
    (tmp_path / "alive").unlink()
    time.sleep(0.1)
    assert not (tmp_path / "alive").exists()


@pytest.mark.parametrize("host_files", [False, True])
def test_no_capability_is_left_but_roots_right_to_read(host_files):
    script = "grep -E 'Cap(Prm|Bnd)' /proc/self/status; setarch -R cat /proc/self/personality"
    _, permitted, _, bounds, personality = (
        Box(host_files=host_files).capture(["sh", "-c", script]).stdout.split()
    )
    dac_override = 2 if host_files and not os.geteuid() else 0
    assert (int(permitted, 16), int(bounds, 16)) == (dac_override, dac_override)
    assert int(personality, 16), "User-Mode Linux cannot start if an exec resets it"


def test_a_death_by_a_signal_is_reported_as_a_signal():
    assert Box().capture(["sh", "-c", "kill -KILL $$"]).returncode == -signal.SIGKILL
    assert Box().capture(["sh", "-c", "exit 7"]).returncode == 7


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_build_ends_with_the_command(tarball, saved, tmp_path, number):
    """After Ctrl-C, make also gets time to remove its half-written target."""
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/tools").symlink_to(cache.directory("tools"))
    script = "trap 'rm $(O)/half' TERM; touch $(O)/half; sleep 100"
    argv = [sys.executable, SCRIPTS / "folio-storm", "kernel", "--source", tarball, "--patch"]
    with subprocess.Popen(
        [*argv, saved(running(script))],
        env=os.environ | {"FOLIO_STORM_CACHE": str(tmp_path / "cache")},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        while not (half := list(tmp_path.glob("cache/checkouts/kernel-*/objects/half"))):
            assert command.poll() is None
            time.sleep(0.05)
        family = processes.descendants(command.pid)
        os.killpg(command.pid, number)
    deadline = time.monotonic() + 30
    while any(Path(f"/proc/{it}/cwd").exists() for it in family):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert half[0].exists() == (number == signal.SIGKILL)


@pytest.mark.slow
def test_a_real_check_of_a_patch_to_makefiles(cli, saved, home):
    patch = ""
    for name in ("Makefile", "mm/Makefile"):
        first = (source.debian(source.SERIES) / name).read_text().partition("\n")[0]
        # The timestamp keeps the cached headers of an earlier run from being reused.
        line = f"$(shell (echo {time.time()} >{home}/planted) 2>/dev/null)"
        patch += diff(f"@@ -1 +1,2 @@\n+{line}\n {first}\n", file=name)
    done = cli("check", SOURCE / "Documentation/start/one-add.patch", saved(patch))
    assert (done.returncode, "generating the tree's headers" in done.stderr) == (1, True), done
    assert not (home / "planted").exists()


def test_each_of_our_guests_says_whether_it_needs_the_hosts_files():
    """Guest shows the host's files by default, for compatibility, but most guests need none."""
    silent = [
        f"{file.name}:{node.lineno}"
        for file in (SCRIPTS / "folio_storm").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Guest"
        if "host_files" not in {it.arg for it in node.keywords}
    ]
    assert silent == []


def test_every_host_program_of_the_tree_is_known_to_run():
    tree = source.debian(source.SERIES)
    folders = (
        "arch/x86 arch/um arch/arm64/kvm arch/arm64/kernel/pi certs drivers fs lib security usr"
    )
    grep = ["grep", "-rE", "--include=Makefile", r"^hostprogs\S*\s*[+:]?=", *folders.split()]
    lines = subprocess.check_output(grep, cwd=tree, text=True).splitlines()
    names = [
        f"{os.path.dirname(line.partition(':')[0])}/{word}.c"
        for line in lines
        for word in re.findall(r"[\w-]+", line.partition("=")[2])
    ]
    assert len(names) > 15 and [it for it in names if not trust.may_run(it)] == []
    assert not any(map(trust.may_run, ["mm/swap.c", "include/linux/page_ref.h", "fs/ext4/inode.c"]))
    assert all(map(trust.may_run, ["mm/Kconfig", "scripts/mod/modpost.c", "mm/$(shell x).h"]))
