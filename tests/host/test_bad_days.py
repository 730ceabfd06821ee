# SPDX-License-Identifier: GPL-2.0
"""Tests that bugs in the command and failures of the machine never look like a violation."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from toy import PAGE, diff, hunk

from folio_storm import cache, cli, results
from folio_storm.commands import check
from folio_storm.errors import Exit
from folio_storm.paths import SCRIPTS, SOURCE
from folio_storm.setup import cargo

COMMAND = [sys.executable, SCRIPTS / "folio-storm"]


def failing(monkeypatch, fault):
    def main(_args):
        raise fault

    monkeypatch.setattr(check, "main", main)


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        (KeyError("x"), "KeyError: 'x' (at cli.py:"),
        (AssertionError("two\nlines"), "two lines"),
        (StopIteration(), "StopIteration"),
        (MemoryError(), "out of memory"),
        (OSError(errno.ENOSPC, "No space left on device", "f"), "No space left on device (f)"),
        (BrokenPipeError(errno.EPIPE, "Broken pipe"), "Broken pipe"),
    ],
)
def test_an_unexpected_error_is_reported_in_one_line(monkeypatch, capsys, fault, told):
    failing(monkeypatch, fault)
    assert (cli.main(["check"]), cli.main(["check", "--bisect"])) == (Exit.ENVIRONMENT, 125)
    first, second = capsys.readouterr().err.splitlines()
    assert told in first and first == second


@pytest.mark.parametrize(
    ("redirection", "status", "lines"),
    [(">/dev/full", 3, 1), ("2>/dev/full", 0, 0), (">&-", 0, 0), (">/dev/full 2>&1", 3, 0)],
)
@pytest.mark.parametrize("unbuffered", ["", pytest.param("1", marks=pytest.mark.slow)])
def test_output_that_cannot_be_written(own_cache, redirection, status, lines, unbuffered):
    shell = ["sh", "-c", f'"$@" clean {redirection}', "sh", *COMMAND]
    env = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(shell, env=env, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert done.stderr.count("cannot write to standard output: No space") == lines
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr


@pytest.mark.parametrize("module", ["folio_storm._moved", "folio_storm.target", "statistics"])
def test_ctrl_c_while_it_starts(tmp_path, module):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"sys.addaudithook(lambda *it: it[0] == 'import' and it[1][0] == {module!r} "
        "and signal.raise_signal(signal.SIGINT))\n"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([*COMMAND, "--version"], env=env, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (128 + signal.SIGINT, False), done


def test_a_verdict_is_printed_though_it_cannot_be_saved(monkeypatch, capsys, tmp_path):
    def main(_args):
        results.record(tmp_path, {"verdict": "fail"})
        print("verdict: fail")
        return Exit.FAIL

    (tmp_path / "results.jsonl").symlink_to("/dev/full")
    monkeypatch.setattr(check, "main", main)
    assert cli.main(["check"]) == Exit.ENVIRONMENT
    said = f"folio-storm: could not save {tmp_path}/results.jsonl: No space left on device\n"
    assert capsys.readouterr() == ("verdict: fail\n", said)
    # Outside cli.main(), the exception is raised at once.
    with pytest.raises(OSError, match="No space"):
        main(None)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--results", "--sarif"])
def test_a_real_check_prints_a_verdict_that_it_cannot_save(cli, tmp_path, option):
    (tmp_path / "results.jsonl").symlink_to("/dev/full")
    where = tmp_path if option == "--results" else "/dev/full"
    done = cli("check", SOURCE / "Documentation/start/one-add.patch", option, where)
    assert (done.returncode, "verdict: fail" in done.stdout) == (3, True), done


@pytest.mark.slow
def test_a_build_that_fills_the_disk_says_so(build, tarball, tmp_path):
    """The cache is on a small tmpfs, in a private mount namespace."""
    script = 'mount -t tmpfs -o size=1m none "$0" && ln -s "$TOOLS" "$0" && exec "$@"'
    (tmp_path / "small").mkdir()
    grows = diff(
        "@@ -1,2 +1,3 @@\n+$(shell head -c 2M /dev/zero >$(O)/x)$(error no)\n", file="Makefile"
    )
    (tmp_path / "p").write_text(grows + " VERSION = 7\n PATCHLEVEL = 3\n")
    command = [*COMMAND, "kernel", f"--source={tarball}", f"--patch={tmp_path}/p"]
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script, tmp_path / "small", *command],
        env=os.environ
        | {"FOLIO_STORM_CACHE": str(tmp_path / "small"), "TOOLS": str(cache.directory("tools"))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 3 and " is full: make room" in done.stderr.splitlines()[-1], done


def test_no_escape_reaches_the_terminal(cli, tree, saved):
    name = "\x1b]0;title\x07\x9b2J\nverdict: pass"
    for words in (
        ["--patch", saved(diff(hunk(5, old="\x1b[2J")), name)],
        ["--patch", saved("", name)],
        ["--config", f"/no/such/{name}"],
    ):
        done = cli("kernel", "--where", "--source", tree, *words)
        assert (done.returncode, r"\x1b]0;title\x07\x9b" in done.stderr) == (2, True), done
        assert not set("\x1b\x07\x9b") & set(done.stderr)
    assert "\nverdict" not in cli("kernel", "--source", tree, "--patch", saved("", name)).stderr


@pytest.mark.slow
def test_a_very_long_name(cli):
    for words in (["x" * 5000], ["--results", "x" * 5000, "--source", "x" * 300]):
        assert cli("check", *words).returncode == 2


@pytest.mark.parametrize(
    "damage", ["", *(pytest.param(it, marks=pytest.mark.slow) for it in ("{}", '["x"]', "\0\0"))]
)
def test_a_damaged_cache_is_rebuilt(build, repository, tmp_path, damage):
    """Damages the metadata of every cache entry at once, and also the kernel's config."""
    assert build("--source", repository).returncode == 0
    patterns = ("*/*/*.json", "*/*/.*.json", "headers/*/*", "edited/*/.config")
    files = [it for pattern in patterns for it in (tmp_path / "cache").glob(pattern)]
    files = [it for it in files if it.is_file() and "tools" not in it.parts]
    assert {"state.json", "stamps.json", "trust.json", "flags"} < {it.name for it in files}
    for file in files:
        file.write_text(damage)
    done = build("--source", repository)
    assert done.returncode == 0, done.stderr
    assert "CONFIG_RUST=y" in Path(done.stdout.strip(), ".config").read_text()
    assert Path(done.stdout.strip(), "built").read_text() == PAGE


@pytest.mark.slow
def test_a_damaged_kernel_and_its_source_are_rebuilt(build, tarball, tmp_path):
    kernel = Path(build("--source", tarball).stdout.strip())
    for file in (kernel / ".config", kernel / "source/Makefile"):
        file.write_text("")
    assert build("--source", tarball).stderr.count("is damaged") == 2
    assert "CONFIG_RUST=y" in (kernel / ".config").read_text()


@pytest.mark.slow
def test_a_damaged_program_is_rebuilt(own_cache, tmp_path):
    (crate := tmp_path / "tiny").joinpath("src").mkdir(parents=True)
    (crate / "Cargo.toml").write_text('[package]\nname = "tiny"\nversion = "0.1.0"\n')
    (crate / "Cargo.lock").write_text(
        'version = 3\n[[package]]\nname = "tiny"\nversion = "0.1.0"\n'
    )
    (crate / "src/main.rs").write_text("fn main() {}\n")
    program = cargo.program(crate, "it")
    os.truncate(program, 1000)
    assert subprocess.run([cargo.program(crate, "it")]).returncode == 0
