# SPDX-License-Identifier: GPL-2.0
"""Installs Python packages into a virtual environment in the cache when they are first needed."""

import importlib.util
import os
import site
import sys
import sysconfig
from pathlib import Path

from .. import cache
from ..errors import SetupError
from ..steps import say, step
from . import apt

# The requirement for each module name. Linters are pinned, because each release finds new faults.
PACKAGES = {
    "virtme": "virtme-ng~=1.42",
    "scipy": "scipy>=1.11",
    "matplotlib": "matplotlib>=3.7",
    "pytest": "pytest>=8",
    "sphinx": "sphinx>=7",
    "hatchling": "hatchling>=1.27",
    "ruff": "ruff==0.17.8",
    "importlinter": "import-linter==2.18",
    "mypy": "mypy==2.5.0",
}


def directory() -> Path:
    return cache.directory("tools") / f"venv-{sysconfig.get_python_version()}"


def python(*modules: str) -> Path:
    """Returns the environment's interpreter, after installing `modules` there."""
    root = directory()
    interpreter = root / "bin/python"

    def stamp(name: str) -> Path:
        return root / f".has-{cache.digest(PACKAGES.get(name, name))}"

    def absent() -> list[str]:
        return [name for name in ("pip", *modules) if not stamp(name).exists()]

    if absent() or not interpreter.exists():
        with cache.lock("venv"):
            if "pip" in absent() or not interpreter.exists():
                if not importlib.util.find_spec("ensurepip"):
                    apt.install(["python3-venv"])
                step(f"making {root}", [sys.executable, "-m", "venv", "--clear", root])
                stamp("pip").touch()
            if names := absent():
                wanted = [PACKAGES[name] for name in names]
                title = f"installing into {root}: {' '.join(wanted)}"
                step(title, [interpreter, "-m", "pip", "install", *wanted])
                for name in names:
                    stamp(name).touch()
    cache.hold(root)
    return interpreter


def require(*modules: str) -> None:
    """Makes `modules` importable in this process."""
    if not all(map(importlib.util.find_spec, modules)):
        python(*modules)
        packages = sysconfig.get_path("purelib", "venv", {"base": str(directory())})
        # The environment goes first, so that its scipy does not import the system's older numpy.
        sys.path.insert(0, packages)
        site.addsitedir(packages)


def main(tool: str, *arguments: str) -> None:
    """Runs `python -m tool` in the environment, for the Makefile. pytest gets every package."""
    try:
        interpreter = python(*(PACKAGES if tool == "pytest" else [tool]))
    except SetupError as error:
        say(str(error))
        sys.exit(error.status)
    os.execv(interpreter, [str(interpreter), "-m", tool, *arguments])


if __name__ == "__main__":
    main(*sys.argv[1:])
