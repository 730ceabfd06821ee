# SPDX-License-Identifier: GPL-2.0
"""The parts of `make test-all`, and how a run carries on from an earlier one."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import run_parts
from parts import PARTS, Part, owner
from run_parts import Record
from source_files import TOP

THREE = [Part(name, "") for name in "abc"]


def collected(*arguments):
    command = [sys.executable, "-m", "pytest", "--collect-only", "--quiet", *arguments]
    lines = subprocess.check_output(command, cwd=TOP, text=True).splitlines()
    return [line for line in lines if "::" in line]


@pytest.mark.slow
def test_each_prefix_has_slow_tests_and_a_part_runs_only_its_own():
    slow = collected("--slow", "-m", "slow")
    for part in PARTS:
        own = [it for it in slow if owner(it) == part.name]
        assert [it for it in part.prefixes if not any(id.startswith(it) for id in own)] == []
    assert collected("--part", "tracker") == [it for it in slow if owner(it) == "tracker"]


def test_the_manual_names_every_part():
    page = (TOP / "Documentation/testing.rst").read_text()
    assert [it.name for it in PARTS if f"``{it.name}``" not in page] == []


def attempt(path, source, **outcomes):
    """Runs the pending parts. Returns their names, and whether all have passed."""
    ran, record = [], Record(path, source)

    def run_part(part):
        ran.append(part.name)
        if outcomes.get(part.name) == "interrupted":
            raise KeyboardInterrupt
        return SimpleNamespace(returncode=outcomes.get(part.name, 0))

    passed = run_parts.run(record.pending(THREE), record, run_part)
    return "".join(ran), passed


def test_a_run_carries_on_with_the_interrupted_part(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        attempt(tmp_path / "record", "v1", b="interrupted")
    assert attempt(tmp_path / "record", "v1") == ("bc", True)
    assert attempt(tmp_path / "record", "v1") == ("", True)


def test_after_a_fix_the_failed_part_runs_first_and_the_others_run_again(tmp_path):
    assert attempt(tmp_path / "record", "v1", b=1) == ("abc", False)
    assert attempt(tmp_path / "record", "v2") == ("bac", True)


@pytest.mark.parametrize("damage", ["", "[]", '{"a": 1}', '{"a": {"passed": true}}'])
def test_a_damaged_record_counts_as_no_run(tmp_path, damage):
    (tmp_path / "record").write_text(damage)
    assert attempt(tmp_path / "record", "v1") == ("abc", True)
