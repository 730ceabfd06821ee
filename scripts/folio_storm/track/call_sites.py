# SPDX-License-Identifier: GPL-2.0
"""Finds the lines of mm/ that change a refcount, and those of them that have run."""

import re
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from ..races.explorer import Where
from ..sandbox import Box
from ..setup import toolchain
from .symbols import Symbols

# Each inlined operation on a count calls one of these when its tracepoint is on.
HOOKS = "set mod mod_and_test mod_and_return mod_unless freeze unfreeze".split()
# A direct call on x86 is the byte 0xe8 and a displacement from the end of the instruction.
CALL, CALL_LENGTH = re.compile(rb"\xe8(?=(....))", re.DOTALL), 5

Line = tuple[str, int]


class Reach(NamedTuple):
    built: Collection[Line]
    reached: Collection[Line]


def _text(symbols: Symbols) -> bytes:
    """Returns the kernel's .text. The tracker is loaded too late to see the init code run."""
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as folder:
        file, box = Path(folder, "text"), Box(reads=[symbols.vmlinux], writes=[Path(folder)])
        command = ["llvm-objcopy", "-Obinary", "-j.text", str(symbols.vmlinux), str(file)]
        box.capture(command, toolchain.environment(install=False, kernel_rust=False))
        return file.read_bytes() if file.exists() else b""


def _calls(text: bytes, start: int) -> dict[int, list[int]]:
    """Maps each call target to the return addresses of its calls.

    Bytes that only look like a call do no harm, since their target is almost never a hook.
    """
    calls: dict[int, list[int]] = {}
    for found in CALL.finditer(text):
        end = start + found.start() + CALL_LENGTH
        calls.setdefault(end + int.from_bytes(found[1], "little", signed=True), []).append(end)
    return calls


def _source_file(frames: Iterable[Where]) -> Where | None:
    """Returns the innermost frame that is not in a header."""
    return next((it for it in frames if it["file"].endswith(".c")), None)


def reach(symbols: Symbols, seen: Iterable[str]) -> Reach | None:
    """Compares the kernel's call sites with those `seen` in the module's `call_sites` file.

    Returns None unless the kernel is for x86 and has line tables.
    """
    functions = symbols.functions
    if not (symbols.vmlinux.exists() and "_stext" in functions):
        return None
    calls = _calls(_text(symbols), functions["_stext"][0][0])
    lines: dict[int, Line] = {}
    names, done = {f"__page_ref_{it}" for it in HOOKS}, set[str]()
    while names := names - done:
        done |= names
        starts = (start for name in names for start, _ in functions.get(name, []))
        places = symbols.places(end - 1 for start in starts for end in calls.get(start, []))
        names = set()
        for address, frames in places.items():
            if where := _source_file(frames):
                lines[address + 1] = where["file"], where["line"]
            elif frames:
                # This header's helper has not been inlined, so its callers are the sites.
                names.add(frames[-1]["function"])
    # The compiler gives line 0 to code that it has merged from several lines.
    lines = {end: it for end, it in lines.items() if it[0].startswith("mm/") and it[1]}
    reached = {lines[end] for it in seen if (end := symbols.address(it)) in lines and end}
    return Reach(set(lines.values()), reached) if lines else None
