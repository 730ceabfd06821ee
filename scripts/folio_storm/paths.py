# SPDX-License-Identifier: GPL-2.0
"""The locations of the project's files other than its Python code."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# The top of a checkout, or of the copy of it that a wheel carries.
SOURCE = _PACKAGE / "module" if (_PACKAGE / "module/Kbuild").exists() else _PACKAGE.parent.parent
SCRIPTS = SOURCE / "scripts"
CONFIGS = SCRIPTS / "kernel/configs"
PATCHES = SCRIPTS / "kernel/patches"
