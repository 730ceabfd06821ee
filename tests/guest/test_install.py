# SPDX-License-Identifier: GPL-2.0
"""The installed command, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from folio_storm.build import module
from folio_storm.setup import apt

TOP = module.SOURCE
PIP = [sys.executable, "-m", "pip", "--quiet"]


@pytest.fixture
def wheel(tmp_path):
    build = ["wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, TOP]
    subprocess.run([*PIP, *build], check=True)
    return next(tmp_path.glob("*.whl"))


@pytest.fixture
def git_url(tmp_path):
    """A repository of the work tree, so that uncommitted changes are tested too."""
    apt.install(["git"])
    copy = shutil.copytree(TOP, tmp_path / "repository", ignore=shutil.ignore_patterns(".git"))
    for words in ("init", "add .", "-c user.name=test -c user.email=test@invalid commit -m all"):
        subprocess.run(["git", *words.split()], cwd=copy, check=True, capture_output=True)
    return f"git+{copy.as_uri()}"


def test_the_wheel_carries_the_module_and_the_data(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    sources = [*(TOP / "rust").rglob("*.[ch]"), *(TOP / "rust").rglob("*.rs"), TOP / "Kbuild"]
    package, others = TOP / "scripts/folio_storm", TOP / "scripts"
    for file in others.glob("*/**/*.*"):
        if file.is_file() and not {"target", "__pycache__"} & set(file.relative_to(others).parts):
            if file.is_relative_to(package):
                assert str(file.relative_to(others)) in names
            else:
                sources.append(file)
    assert {f"folio_storm/module/{file.relative_to(TOP)}" for file in sources} <= names


@pytest.mark.slow
@pytest.mark.parametrize(("package", "machine"), [("wheel", "vng"), ("git_url", "uml")])
def test_an_installed_command_runs_the_main_jobs(package, machine, request, tmp_path):
    venv = tmp_path / "my venv"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    subprocess.run(
        [venv / "bin/python", *PIP[1:], "install", request.getfixturevalue(package)], check=True
    )
    # If the tests run as root, the command runs under an ordinary uid that still owns the cache.
    user = [] if os.geteuid() else ["unshare", "--map-user=1000", "--map-group=1000"]

    def installed(*words):
        return subprocess.run(
            [*user, venv / "bin/folio-storm", *words, "--json"],
            cwd="/",
            env={key: value for key, value in os.environ.items() if key != "PYTHONPATH"},
            stdout=subprocess.PIPE,
        )

    done = installed("run", "--machine", machine)
    protocols = {json.loads(line)["params"]["protocol"] for line in done.stdout.splitlines()}
    assert (done.returncode, {"kernel", "locked_bit", "handoff"} <= protocols) == (0, True)

    def outcome(*words):
        done = installed(*words)
        result = json.loads(done.stdout)
        return done.returncode, {it["kind"] for it in result["violations"]["list"]}

    examples = shutil.copytree(TOP / "Documentation/start", tmp_path / "examples")
    assert outcome("check", examples / "guess.patch") == (0, set())
    status, kinds = outcome("check", examples / "one-add.patch")
    assert (status, "use_after_free" in kinds) == (1, True)
    assert outcome("check", examples / "early-return.patch") == (1, {"leak"})
    assert outcome("analyze", "--patch", examples / "early-return.patch") == (1, {"leak"})
    assert outcome("analyze", "mm/truncate.c") == (0, set())
    assert outcome("track", "--cpus", "2", "--seconds", "0", "fork", "gup") == (0, set())
