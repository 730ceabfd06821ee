# SPDX-License-Identifier: GPL-2.0
"""The cache of built Rust programs always gives the program that matches the source."""

import shutil
import subprocess
from pathlib import Path

import pytest
from crates import run_cargo

from folio_storm import cache
from folio_storm.setup import cargo

MANIFEST = """[package]
name = "tiny"
version = "0.1.0"
edition = "2021"

[package.metadata]
shared = ["../shared"]
"""
MAIN = '#[path = "../../shared/answer.rs"]\nmod answer;\nfn main() { print!("{}", answer::IT) }\n'


@pytest.fixture(autouse=True)
def private_build_directories(monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> None:
    """Keeps these programs out of the real cache, which still provides the toolchain."""
    real = cache.directory
    env = cargo.toolchain.environment(kernel_rust=False)

    def directory(name: str) -> Path:
        if name not in ("cargo", "tools"):
            return real(name)
        (tmp_path / name).mkdir(exist_ok=True)
        return tmp_path / name

    monkeypatch.setattr(cargo.toolchain, "environment", lambda **_: env)
    monkeypatch.setattr(cache, "directory", directory)


def checkout(top: Path, answer: int) -> Path:
    """Writes a crate whose program prints `answer`, which it takes from a shared directory."""
    shutil.rmtree(top, ignore_errors=True)
    (top / "tiny/src").mkdir(parents=True)
    (top / "tiny/Cargo.toml").write_text(MANIFEST)
    (top / "tiny/Cargo.lock").write_text(
        'version = 3\n[[package]]\nname = "tiny"\nversion = "0.1.0"\n'
    )
    (top / "tiny/src/main.rs").write_text(MAIN)
    (top / "shared").mkdir()
    (top / "shared/answer.rs").write_text(f"pub const IT: u32 = {answer};\n")
    return top / "tiny"


def printed_by(crate: Path) -> int:
    return int(subprocess.check_output([cargo.program(crate, "a tiny program")]))


def test_a_change_to_shared_source_rebuilds_the_program(tmp_path: Path) -> None:
    assert printed_by(checkout(tmp_path / "a", 1)) == 1
    assert printed_by(checkout(tmp_path / "a", 2)) == 2


def test_a_checkout_does_not_get_the_program_that_another_built_later(tmp_path: Path) -> None:
    first, second = checkout(tmp_path / "a", 1), checkout(tmp_path / "b", 2)
    assert (printed_by(first), printed_by(second)) == (1, 2)


def test_cargo_does_not_run_what_another_checkout_built_later(tmp_path: Path) -> None:
    first, second = checkout(tmp_path / "a", 1), checkout(tmp_path / "b", 2)
    assert [run_cargo(it, "run") for it in (first, second, first)] == ["1", "2", "1"]
