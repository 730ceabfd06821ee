# SPDX-License-Identifier: GPL-2.0
"""Keeps the import paths of earlier releases working for modules that have since moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType


def _each(names: str, old: str, new: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


MOVED = {
    **_each("apt source toolchain venv", "", "setup."),
    **_each("kconfig kernel module", "", "build."),
    **_each("agent arm64 console ktap machines process", "", "guest."),
    **_each("detectors herd litmus loom matrix", "", "selftest."),
    "patching": "patches.patching",
    "timeline": "races.timeline",
    "farm": "torture.formats",
    "faults": "torture.faults",
    **_each("change diffs git hunks inputs mail patching series trees", "build.", "patches."),
    "build.conditions": "build.makefiles",
    "build.ir": "userspace.ir",
    "build.userspace": "userspace.objects",
    **_each("detectors herd litmus loom matrix", "detect.", "selftest."),
    **_each("explorer findings replaying timeline", "detect.", "races."),
    **_each("ktap kunit", "detect.", "guest."),
    **_each("full full.guests full.steps full.text", "detect.", "check."),
    "detect.check": "check.explore",
    "detect.coverage": "userspace.changes",
    "detect.full.marks": "userspace.changes",
    "detect.full.stirs": "loads.table",
    "detect.races": "races.files",
}
# The modules of this package moved to several packages, so it is imported as an empty package.
_SPLIT = f"{__package__}.detect"
_PATHS = {f"{__package__}.{old}": f"{__package__}.{new}" for old, new in MOVED.items()}


class Importer:
    """Imports a moved module under its old name. Both names give the same module object."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != _SPLIT and name not in _PATHS:
            return None
        return ModuleSpec(name, self, is_package=name == _SPLIT)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ != _SPLIT:
            sys.modules[module.__name__] = importlib.import_module(_PATHS[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """Returns code that runs the moved module, so that `python -m` accepts the old name."""
        run = f"import runpy; runpy.run_module({_PATHS[name]!r}, run_name='__main__')"
        return compile(run, name, "exec")
