# SPDX-License-Identifier: GPL-2.0
"""The linters. Those that take a list of files also get one with a planted fault."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import pytest
from crates import run_cargo
from source_files import TOP, files

from folio_storm import cache
from folio_storm.build import kernel, module
from folio_storm.setup import apt, source, toolchain
from folio_storm.steps import CPUS
from folio_storm.target import Target


def run(*command, cwd=TOP):
    env = toolchain.environment()
    done = subprocess.run(
        command, cwd=cwd, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == 0, done.stdout


def rustfmt(paths):
    run("rustfmt", "--check", "--config-path", TOP, *paths)


def checkpatch(paths, *options):
    tree = source.debian(source.SERIES)
    command = (tree / "scripts/checkpatch.pl", "--quiet", *options)
    paths = list(paths)
    shares = [paths[first::CPUS] for first in range(min(CPUS, len(paths)))]
    with ThreadPoolExecutor(CPUS) as pool:
        list(pool.map(lambda share: run(*command, *share, cwd=tree), shares))


def checkpatch_c(paths):
    checkpatch(paths, "--file")


def checkpatch_patches(paths):
    # The patches have no Signed-off-by, because whoever sends them must add it.
    # A patch that edits the definition of VM_BUG_ON() cannot avoid naming BUG_ON().
    for bug, group in groupby(paths, lambda path: "+#define VM_BUG_ON(" in path.read_text()):
        ignored = "FILE_PATH_CHANGES,AVOID_BUG" if bug else "FILE_PATH_CHANGES"
        checkpatch(group, "--no-signoff", f"--ignore={ignored}")


def ruff_check(paths):
    run(sys.executable, "-m", "ruff", "check", "--config", TOP / "pyproject.toml", *paths)


def ruff_format(paths):
    run(sys.executable, "-m", "ruff", "format", "--diff", *paths)


def shellcheck(paths):
    apt.install(["shellcheck"])
    run("shellcheck", *paths)


def spdx(paths):
    def tagged(path):
        return any("SPDX-License-Identifier: GPL-2.0" in s for s in path.open().readlines()[:3])

    assert [path for path in paths if not tagged(path)] == []


PYTHON = [*files(".py"), TOP / "scripts/folio-storm"]
SHELL = [*files(".sh"), TOP / ".ci/run"]
BAD_PATCH = "--- a/mm/x.c\n+++ b/mm/x.c\n@@ -1,1 +1,2 @@\n int a;\n+int b=0; \n"
LINTERS = [
    (rustfmt, files(".rs"), "bad.rs", "fn  f(){}\n"),
    (checkpatch_c, files(".c", ".h"), "bad.c", "// SPDX-License-Identifier: GPL-2.0\nint b=0;\n"),
    (checkpatch_patches, files(".patch"), "bad.patch", BAD_PATCH),
    (ruff_check, PYTHON, "bad.py", "import os\n"),
    (ruff_format, PYTHON, "bad.py", "x=1\n"),
    (shellcheck, SHELL, "bad.sh", "#!/bin/sh\nrm $1\n"),
    (spdx, [*files(".rs", ".c", ".h", "Kbuild", "Makefile"), *PYTHON, *SHELL], "bad.c", "int a;\n"),
]


@pytest.mark.parametrize(
    ("linter", "paths", "name", "planted"), LINTERS, ids=[row[0].__name__ for row in LINTERS]
)
def test_files(linter, paths, name, planted, tmp_path):
    assert paths
    linter(paths)
    (tmp_path / name).write_text(planted)
    with pytest.raises(AssertionError):
        linter([tmp_path / name])


def test_mypy():
    run(sys.executable, "-m", "mypy", "--cache-dir", cache.directory("mypy"))


def test_sphinx(tmp_path):
    run(sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", "Documentation", tmp_path)


def test_clippy_and_compiler_warnings_in_the_module():
    flags = ("CLIPPY=1", "KRUSTFLAGS=-Dwarnings", "KCFLAGS=-Werror")
    built = module.build(kernel.get(Target()), TOP, *flags)
    log = (built.parent / "build.log").read_text()
    assert "warning" not in log.lower(), log


@pytest.mark.parametrize("manifest", files("Cargo.toml"), ids=lambda path: path.parent.name)
def test_clippy_in_a_host_crate(manifest):
    run_cargo(manifest.parent, "clippy", "--all-targets", "--", "-Dwarnings")
