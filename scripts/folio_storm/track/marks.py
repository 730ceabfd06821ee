# SPDX-License-Identifier: GPL-2.0
"""Has Kbuild put marks into the changed functions, which then report each branch that they take."""

import json
import shutil
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path

from .. import cache
from ..build import makefiles
from ..build.headers import Headers
from ..build.kernel import Kernel
from ..patches.change import Change
from ..paths import SCRIPTS
from ..userspace import analyzer
from ..userspace.changes import Key

WRAPPER = SCRIPTS / "kernel/mark.sh"
# The number of marks for which rust/tracker/cpus.rs has counters.
NUMBERS = 8192
# A header's function is marked in this many of the files that use it.
MOST_USERS = 8
# These files use most of mm's inline functions, often only through other inline functions.
BUSIEST = ("mm/memory.c", "mm/filemap.c", "mm/gup.c", "mm/migrate.c", "mm/vmscan.c", "mm/folio.c")


@dataclass(frozen=True)
class Marks:
    """The functions to mark, grouped by the C file into whose object they are compiled."""

    units: Mapping[str, Sequence[Key]]

    @classmethod
    def of(cls, tree: Headers, functions: Iterable[Key]) -> "Marks":
        """Chooses the C files for `functions`. `tree` must have the config of the kernel."""
        units: dict[str, list[Key]] = {}
        for function in functions:
            users = [function.file]
            if not makefiles.builds(tree, function.file):
                named = tree.mentioning([function.name], ["mm", "fs", "block", "kernel"])
                users = [it for it in (*named, *BUSIEST) if makefiles.builds(tree, it)]
            for name in list(dict.fromkeys(users))[:MOST_USERS]:
                # Kbuild cannot quote unusual names, and code in arch/ and init/ may run too early
                # in boot to call a mark's hook.
                if cache.kbuild_takes(Path(name)) and not name.startswith(("arch/", "init/")):
                    units.setdefault(name, []).append(function)
        return cls(dict(sorted(units.items())))

    def variables(self) -> tuple[str, ...]:
        """Returns make's variables. They change the command, and so rebuild, only marked files."""
        if not self.units:
            return ()
        share = NUMBERS // len(self.units)

        def fill(folder: Path) -> None:
            shutil.copy(WRAPPER, folder)
            for number, (name, functions) in enumerate(self.units.items()):
                request = {
                    "bitcode": f"{_object(name)}.bc",
                    "functions": functions,
                    "numbers": {"start": number * share, "end": (number + 1) * share},
                    "output": f"{_object(name)}.marks",
                }
                (file := folder / _object(name)).parent.mkdir(parents=True, exist_ok=True)
                file.write_text(json.dumps({"mark": request}) + "\n")

        key = cache.digest(list(self.units.items()), WRAPPER.read_bytes())
        folder = cache.once(cache.directory("objects") / f"marks-{key}", fill)
        wrapper = f"sh {folder / WRAPPER.name} {analyzer.program()} {folder}/$@ $@ "
        objects = " ".join(map(_object, self.units))
        return (f"CC=$(if $(filter {objects},$@),{wrapper})clang",)

    def entries(self, kernel: Kernel) -> dict[int, str]:
        """Maps the number of the mark at each function's entry to the function's name."""
        files = filter(Path.exists, (kernel.dir / f"{_object(it)}.entries" for it in self.units))
        return {key: name for it in files for key, name in json.loads(it.read_text())["answer"]}

    def hit(self, kernel: Kernel, ran: Collection[int], inserted: object) -> dict[str, object]:
        """Returns the coverage of a booted kernel, in the form that the analyzer reads."""
        files = (kernel.dir / f"{_object(it)}.marks" for it in self.units)
        return {
            "programs": list(filter(Path.exists, files)),
            "ran": list(ran),
            "inserted": inserted,
        }


def _object(name: str) -> str:
    return f"{name.removesuffix('.c')}.o"


def inserted(theirs: Change, built: Change) -> dict[str, list[int]]:
    """Returns, by file, the lines of the built tree that folio_storm's own patches have added."""
    found = {}
    for name in (it for it in built.edits if built.edits[it] != theirs.edits.get(it)):
        if (old := theirs.text(name).split("\n")) != [""] and name.endswith((".c", ".h")):
            matcher = SequenceMatcher(None, old, built.text(name).split("\n"))
            found[name] = [
                line + 1
                for _, old_start, old_end, start, end in matcher.get_opcodes()
                for line in range(start + old_end - old_start, end)
            ]
    return found
