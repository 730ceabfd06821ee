# SPDX-License-Identifier: GPL-2.0
"""Tests what set-up asks of apt, using stub programs that record their arguments."""

import os
import shutil

import pytest

from folio_storm import cli, steps
from folio_storm.errors import SetupError
from folio_storm.guest import machines, qemu
from folio_storm.patches import change
from folio_storm.setup import apt, source, toolchain
from folio_storm.target import Target


@pytest.fixture
def debian(tmp_path, monkeypatch):
    """debian(tool=script) puts stubs on PATH, and returns a function that lists their calls."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path}/bin")
    monkeypatch.setenv("FOLIO_STORM_CACHE", f"{tmp_path}/cache")
    monkeypatch.setattr(apt, "codename", lambda: "bookworm")
    monkeypatch.setattr(apt, "KEYRING", __file__)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)

    def stand_in(**tools):
        mirror = '[ "$1" != indextargets ] || echo http://mirror.invalid/debian/'
        for name, script in ({"apt_get": mirror} | tools).items():
            file = tmp_path / "bin" / name.replace("_", "-")
            file.write_text(f'#!/bin/sh\necho "{file.name} $*" >>{tmp_path}/calls\n{script}\n')
            file.chmod(0o755)
        return lambda start: [c for c in (tmp_path / "calls").open() if c.startswith(start)]

    return stand_in


def test_only_missing_packages_are_installed_and_nothing_removed(debian, capsys, tmp_path):
    calls = debian(sudo="", dpkg_query="echo installed flex 2.6; echo config-files bc 1.07")
    apt.install(["flex", "bc"])
    (call,) = calls("sudo")
    assert call.startswith("sudo apt-get ")
    assert call.endswith(" install --no-remove --no-install-recommends bc\n")
    assert "removing nothing: bc" in capsys.readouterr().err
    (sources,) = tmp_path.glob("cache/apt/*/sources.list")
    assert "http://mirror.invalid/debian/ bookworm main" in sources.read_text()


def test_nothing_runs_when_all_is_there(debian):
    calls = debian(sudo="", dpkg_query="echo installed flex 2.6")
    apt.install(["flex"])
    assert calls("sudo") == calls("apt-get") == []


@pytest.mark.parametrize(("version", "backports"), [("1:10.0~bpo12+1", True), ("1:7.2", False)])
def test_qemu_matches_the_installed_qemu_utils(debian, version, backports):
    calls = debian(sudo="", dpkg_query=f"echo installed qemu-utils {version}")
    apt.install(["qemu-system-x86"])
    assert ("-t bookworm-backports" in calls("sudo")[0]) == backports


def test_without_sudo_the_command_to_run_is_given(debian):
    debian(dpkg_query="")
    with pytest.raises(SetupError, match=r"as root, run: apt-get install --no-remove .* bc"):
        apt.install(["bc"])


def test_a_series_that_debian_dropped_is_reported_with_what_is_there(debian):
    debian(apt_cache="echo linux-source-7.10 linux-source-7.9")
    with pytest.raises(SetupError, match=r"no Linux 7.3 \(it has 7.9, 7.10\): use --series 7.10"):
        source.debian("7.3", exact=True)


def test_the_newest_series_that_works_stands_in_for_one_that_debian_dropped(
    debian, monkeypatch, tmp_path, capsys
):
    """The fake tree of Linux 7.N requires rustc 1.N."""
    fetched = []

    def unpack(_suite, packages, into):
        fetched.append(series := packages[0].removeprefix("linux-source-"))
        (tree := tmp_path / series / "linux").joinpath("scripts").mkdir(parents=True)
        level = series.split(".")[1]
        (tree / "Makefile").write_text(f"VERSION = 7\nPATCHLEVEL = {level}\nSUBLEVEL = 1\n")
        (tree / "scripts/min-tool-version.sh").write_text(f"echo 1.{level}.0")
        tarball = shutil.make_archive(into / "usr/src" / packages[0], "tar", tree.parent, "linux")
        os.rename(tarball, f"{tarball}.xz")

    debian(apt_cache="echo linux-source-6.1 linux-source-7.9 linux-source-7.11 linux-source-7.10")
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.defpath}")
    monkeypatch.setattr(apt, "unpack", unpack)
    monkeypatch.setattr(toolchain, "environment", lambda **_: os.environ)
    monkeypatch.setattr(toolchain, "version", lambda *_: "rustc 1.10.0 (built 2026-01-01)")
    assert source.problem(source.SERIES, exact=False) is None
    assert change.resolve(Target()).description == ("Linux 7.10.1 from Debian (stock)",)
    said = capsys.readouterr().err
    assert "skipping Linux 7.11" in said and "no longer has Linux 7.3, so using 7.10.1" in said
    with pytest.raises(SetupError, match=r"Debian has no Linux 7\.3"):
        change.resolve(Target.from_args(cli.parse(["check", "--series", source.SERIES])))
    # From then on Debian is not asked again, unless the tree is damaged.
    monkeypatch.setattr(apt, "can_fetch", lambda: False)
    assert (source.debian(source.SERIES).name, fetched) == ("linux-7.10.1", ["7.11", "7.10"])
    monkeypatch.setattr(apt, "can_fetch", lambda: True)
    shutil.rmtree(tmp_path / "7.10")
    (source.debian("7.10") / "Makefile").write_text("")
    assert source.version(source.debian(source.SERIES)) == "7.10.1"


@pytest.mark.parametrize(("status", "emulated"), [(0, False), (1, True)])
def test_kvm_is_used_only_if_qemu_runs_with_it(monkeypatch, status, emulated):
    monkeypatch.setattr(qemu, "kvm_present", lambda: True)
    monkeypatch.setattr(qemu, "runs", qemu.runs.__wrapped__)
    monkeypatch.setattr(qemu, "PROGRAM", "/bin/false" if status else "/bin/true")
    assert machines.emulated(Target()) == emulated
    assert machines.emulated(Target(emulate=True))


@pytest.mark.parametrize(
    "line", ["mm/swap.c:9:2: error: no", "error[E0425]: no", "clang: error: no", "Killed"]
)
def test_a_failed_build_shows_its_cause(line):
    """Other jobs of a parallel make go on after an error, so it may be far from the end."""
    others = "seq -f '  CC error%g.o' 200"
    script = f"{others}; echo '{line}'; {others if 'error' in line else ':'}; exit 2"
    with pytest.raises(SetupError) as failure:
        steps.step("building", ["sh", "-c", script])
    assert line in str(failure.value).splitlines()
