# SPDX-License-Identifier: GPL-2.0
"""The package's layout, and the import paths that earlier releases promised."""

import importlib
import os
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

from folio_storm import paths

RELEASED = """
agent apt arm64 cache cli console detectors errors farm faults guest herd kconfig kernel ktap
litmus loom machines matrix module patching process report results source steps target timeline
toolchain torture venv
""".split()
RELEASED += (
    f"{package}.{name}"
    for package, names in {
        "build": "change checkout conditions diffs git headers hunks incremental inputs ir kbuild "
        "kconfig kernel mail module patching preflight recipes series trees userspace vocabulary",
        "detect": "check coverage detectors explorer findings full full.guests full.marks "
        "full.steps full.stirs full.text herd ktap kunit litmus loom matrix races "
        "replaying timeline",
    }.items()
    for name in names.split()
)


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_path_gives_the_module_itself(name):
    found = importlib.import_module(f"folio_storm.{name}")
    assert found is sys.modules[found.__spec__.name]
    assert found is attrgetter(name)(sys.modules["folio_storm"])
    assert found.__file__.endswith(".py")


def test_a_moved_module_still_runs_as_a_program():
    command = [sys.executable, "-m", "folio_storm.venv", "ruff", "--version"]
    done = subprocess.run(command, cwd=paths.SCRIPTS, capture_output=True, text=True)
    assert done.stdout.startswith("ruff "), done.stderr


def lint_imports(scripts):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    command += ["--config", paths.SOURCE / "pyproject.toml"]
    env = os.environ | {"PYTHONPATH": str(scripts)}
    return subprocess.run(command, env=env, cwd=scripts, capture_output=True, text=True)


def test_the_layers_hold():
    done = lint_imports(paths.SCRIPTS)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("file", "line", "contract"),
    [
        ("setup/apt.py", "from ..guest import agent", "A layer imports only from those below it"),
        ("patches/git.py", "from . import trees", "No cycle within a layer"),
    ],
)
def test_a_wrong_import_is_caught(tmp_path, file, line, contract):
    package = shutil.copytree(paths.SCRIPTS / "folio_storm", tmp_path / "folio_storm")
    (package / file).write_text(line)
    done = lint_imports(tmp_path)
    assert (done.returncode, f"{contract} BROKEN" in done.stdout) == (1, True), done
