# SPDX-License-Identifier: GPL-2.0
"""Tests that unsuitable kernels and bad usage get a clear message and the right exit status."""

import json
import subprocess

import pytest

from folio_storm.build import module
from folio_storm.setup import toolchain


@pytest.fixture
def kdir(tmp_path):
    """A directory with only those files of a suitable kernel that the checks read."""
    rustc = toolchain.version("rustc", toolchain.environment())
    options = ["RUST=y", "MODULES=y", "DEBUG_FS=y", f"RUSTC_VERSION_TEXT={rustc}"]
    for name, text in {
        "include/config/auto.conf": "".join(f"CONFIG_{option}\n" for option in options),
        "include/config/kernel.release": "7.10.0-rc1\n",
        "rust/libkernel.rmeta": "",
        "Module.symvers": "",
        "Makefile": "modules:\n\t@echo building\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def make(kdir):
    command = ["make", "-s", "-C", module.SOURCE, f"KDIR={kdir}"]
    return subprocess.run(command, env=toolchain.environment(), capture_output=True, text=True)


def diagnosis(cli, kdir):
    done = cli("doctor", "--json", "--machine", "uml", "--kdir", kdir, env=toolchain.environment())
    findings = {found["subject"]: found for found in map(json.loads, done.stdout.splitlines())}
    return done.returncode, findings["kernel"]["detail"]


def test_a_suitable_kernel_passes(cli, kdir):
    assert diagnosis(cli, kdir) == (0, str(kdir))
    assert make(kdir).stdout == "building\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("include/config/kernel.release", "7.10.0-rc1", "6.12.48+deb13", "is too old"),
        ("include/config/auto.conf", "CONFIG_RUST=y", "", "has no CONFIG_RUST:"),
        ("include/config/auto.conf", "=rustc 1.", "=rustc 0.", "was built by rustc 0."),
        ("rust/libkernel.rmeta", None, None, "has no Rust metadata"),
        ("include/config/auto.conf", None, None, "no built kernel"),
    ],
)
def test_doctor_and_make_say_the_same_sentence(cli, kdir, file, old, new, cause):
    if old:
        (kdir / file).write_text((kdir / file).read_text().replace(old, new))
    else:
        (kdir / file).unlink()
    status, sentence = diagnosis(cli, kdir)
    assert (status, cause in sentence, "\n" in sentence) == (3, True, False)
    made = make(kdir)
    assert (made.returncode, made.stdout, made.stderr.splitlines()[0]) == (2, "", sentence)


def test_make_refuses_a_space(tmp_path):
    assert "Kbuild cannot take the spaces" in make(tmp_path / "my linux").stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run --cpus 0", "'0' is not a whole number above 0"),
        ("run --patch /no/such", "'/no/such' does not exist"),
        ("run --kdir / --kernel debug", "already built"),
        ("kernel --machine host --kernel debug", "uses the running kernel"),
        ('run --append a="b', "'a=\"b' cannot be passed"),
        ("run --append=-x", "'-x' cannot be passed"),
        ("kernel --source /", "not a Linux source tree"),
        ("replay --protocol cas /no/such", "cannot read '/no/such'"),
        ("torture --minutes nan", "not a time above 0"),
    ],
)
def test_bad_usage(cli, words, cause):
    done = cli(*words.split())
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
