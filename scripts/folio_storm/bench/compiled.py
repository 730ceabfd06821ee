# SPDX-License-Identifier: GPL-2.0
"""Compiles a tree's refcount code for x86-64 into the shared object that `bench ops` times."""

import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache as memoize
from pathlib import Path

from .. import cache, retention
from ..build.headers import Headers
from ..patches.change import Change
from ..target import Target
from ..userspace import ir, objects
from ..userspace.objects import Request
from .user import CRATE

C = CRATE / "c"
# The code is linked in once for each offset in a cache line. src/ops/object.rs must agree.
PLACEMENTS = 64
# Room for the task_struct that follows each CPU's per-CPU variables. This padding comes ahead of
# the stand-ins for the symbols that were not linked.
TASK = 64 << 10
# Addresses data as the kernel does, without a GOT. The code is still position-independent.
DIRECT = ("-fno-pic",)
GENERATE = "clang -O2 -fPIC -falign-loops=1 -w -Xclang -disable-llvm-passes -c"
# Removes the section's alignment, so that padding can put the code at any address.
UNALIGN = "llvm-objcopy --set-section-alignment storm_text=1"
DEFINED = re.compile(r"(?m)^(?:define [^@\n]*@([\w.]+)\(|@([\w.]+) = (?!external))")


@dataclass(frozen=True)
class Object:
    file: Path
    # The symbols that were not linked. The benchmark program refers to each by its index here.
    missing: Sequence[str]
    # A digest of the machine code and data, which shows whether two trees compile alike.
    code: str


def request(target: Target, change: Change) -> Request:
    return replace(Request.of(target, change, C / "ops.config"), follow=("__folio_put",))


def _defined(text: str) -> set[str]:
    return {function or variable for function, variable in DEFINED.findall(text)}


def _optimized(tree: Headers, texts: dict[Path, str], work: Path) -> str:
    """Optimizes each file separately, so that a call which a kernel cannot inline stays a call."""
    modules = {file.with_suffix(".detached"): text for file, text in texts.items()}
    for file, text in modules.items():
        file.write_text(ir.detach(text, *ir.FREES))
    live = _defined(objects.link_ir(tree, list(modules), work / "all.ll").read_text())
    (work / "live").write_text("\n".join(live))
    passes = ["-passes=internalize,globaldce,default<O2>", "--strip-debug"]
    passes.append(f"-internalize-public-api-file={work / 'live'}")
    needed = [file for file, text in modules.items() if live & _defined(text)]
    for file in needed:
        tree.run("opt", *passes, file, "-o", file.with_suffix(".bc"))
    optimized = [file.with_suffix(".bc") for file in needed]
    return objects.link_ir(tree, optimized, work / "needed.ll").read_text()


def _repeatable(text: str) -> str:
    """Edits the IR so that linking it many times copies its code, but shares its variables."""
    text = re.sub(
        r"(?m)^(@\S+ = )(?!external)(?:internal |private |weak )?(?:dso_local )?([\w ]*?global )",
        r"\1weak dso_local \2",
        text,
    )
    # The timed loops call storm_freed(), so every copy needs its own. The other storm_*() functions
    # are entry points for the benchmark program, which needs only one of each.
    text = re.sub(r"(?m)^define (?:dso_local )?(void @storm_freed\()", r"define internal \1", text)
    text = re.sub(r"(?m)^define (?!internal|weak)([^@\n]*@storm_)", r"define weak \1", text)
    # All functions start at the same offset in a cache line, so that a patch which makes one
    # function longer does not change the alignment of the others.
    head = r"(?m)^(define .*\)(?: \w*unnamed_addr)?(?: #\d+)?)"
    return re.sub(
        rf'{head}( section "[^"]*")?( align \d+)?', r'\1 section "storm_text" align 64', text
    )


def _link(tree: Headers, text: str, work: Path, output: Path) -> list[str]:
    """Links the copies of the code, each one byte further into a cache line than the one before.

    Returns the symbols that were left undefined.
    """
    (work / "code.ll").write_text(_repeatable(text))
    code, padding = work / "code.o", work / "padding.o"
    tree.run(*GENERATE.split(), work / "code.ll", "-o", code)
    tree.run(*UNALIGN.split(), code, writes=[work])
    size = int(re.findall(r"(?m)^storm_text +(\d+)", tree.run("llvm-size", "-A", code))[0])
    padding.with_suffix(".s").write_text(f'.section storm_text,"ax"\n.skip {(1 - size) % 64}\n')
    tree.run("clang", "-c", padding.with_suffix(".s"), "-o", padding)
    missing = objects.undefined(tree, code)
    (work / "start.s").write_text(f'.bss\n.skip {TASK}\n.section storm_text,"ax"\n.balign 64\n')
    parts = [work / "start.s", *[code, padding] * PLACEMENTS, objects.stand_in_for(missing, work)]
    tree.run("clang", *objects.SHARED.split(), "-o", output, *parts)
    return missing


@memoize
def _recipe() -> str:
    sources = [C / "ops.c", C / "ops.h", Path(__file__)]
    return cache.digest(objects.recipe(), [file.read_bytes() for file in sources])


def build(wanted: Request) -> Object:
    tree, modules = wanted.tree, objects.to_ir(wanted, C / "ops.c", last=DIRECT)

    def fill(into: Path) -> None:
        with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
            work = Path(scratch)
            text = _optimized(tree, objects.with_boot_code(wanted, modules, work), work)
            missing = _link(tree, text, work, into / "tree.so")
            code = cache.digest((work / "code.o").read_bytes())
        (into / "facts.json").write_text(json.dumps([missing, code]))

    home = cache.sealed(cache.directory("objects") / objects.key(wanted, modules, _recipe()), fill)
    retention.trim("objects")
    return Object(home / "tree.so", *json.loads((home / "facts.json").read_text()))
