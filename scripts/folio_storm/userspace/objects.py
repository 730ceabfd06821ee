# SPDX-License-Identifier: GPL-2.0
"""A tree's own refcount in user space. For the explorer, it has a hook before every access."""

import json
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache as memoize
from functools import cached_property
from pathlib import Path

from .. import cache, retention
from ..build import makefiles, symbols
from ..build.headers import HELPERS, Headers, Settings
from ..patches import hunks
from ..patches.change import Change
from ..paths import CONFIGS, SCRIPTS
from ..steps import in_parallel, say
from ..target import PATCHED, Target
from . import analyzer, configs, ir, store, units
from .store import Made

C = SCRIPTS / "explorer/c"
# Headers that an older tree lacks.
OLDER = f"-idirafter{C}/older"
# What the harness calls out of line. The files that define any other are added as they are needed.
CALLED = (
    *("__free_pages", "__folio_put", "folios_put_refs", "release_pages", "page_frag_free"),
    *("__page_frag_cache_drain", "prep_compound_page"),
)
SEARCHED = ("mm", "lib", "kernel", "kernel/locking", "kernel/sched", "kernel/rcu", "fs")
FROM_LIBC = re.compile(r"mem(cpy|move|set|cmp|chr)|bcmp|str(n?(case)?cmp|n?len|chr|sep|str)")
FROM_LINKER = re.compile(r"__(start|stop)_storm_\w+|_GLOBAL_OFFSET_TABLE_")
# src/tree/object.rs has the same.
MISSING_SIZE = 64 << 10
AS_TEXT = [*units.TO_IR, *"-S -MD -gline-tables-only -fPIC -mcmodel=small".split()]
SHARED = "-shared -nostartfiles -fuse-ld=lld -Wl,-Bsymbolic,-z,noexecstack"
SANITIZE = (
    "-passes=forceattrs,tsan,default<O1> -force-attribute=sanitize_thread --strip-debug"
    " -tsan-distinguish-volatile -tsan-instrument-read-before-write"
    " -tsan-instrument-func-entry-exit=0"
)


@dataclass(frozen=True)
class Request:
    """Everything that decides what the object is."""

    change: Change
    settings: Settings
    # The kernel's command line.
    words: tuple[str, ...]
    # The options that it is an error to lack.
    required: Mapping[str, str] = field(default_factory=dict)
    # The functions and variables to follow into other files.
    follow: tuple[str, ...] = CALLED
    # Variables that the boot turns from 0 to 1, or the other way.
    flipped: tuple[str, ...] = ()
    # The functions that races may name on a `helper` line.
    helpers: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, target: Target, change: Change, config: Path = CONFIGS / "check.config"
    ) -> "Request":
        words = (*[f"page_ref={target.kernel}"] * (target.kernel in PATCHED), *target.append)
        return cls(change, configs.base(target, config), words, configs.required(target))

    @cached_property
    def tree(self) -> Headers:
        return configs.prepared(self.change, self.settings, self.required)


@dataclass(frozen=True)
class Object:
    file: Path
    config: Mapping[str, str]
    # The explorer names lines and symbols that were not linked by their places in these.
    sites: Sequence[ir.Site | None]
    missing: Sequence[str]
    # The C files that are in it.
    files: Sequence[str]
    # Those, and the headers that they include.
    inputs: frozenset[str] = frozenset()
    # By function, the static keys that it or its callees use.
    keys: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def program(self) -> Path:
        """The same code for the analyzer, with what the explorer's marks stand for."""
        return self.file.with_name("program")


def to_ir(
    request: Request, harness: Path, *first: str, last: Sequence[str] = ()
) -> dict[str, Made]:
    """By name, the IR of the files that `harness` needs, and then its own.

    The flags `first` and `last` go on either side of the kernel's.
    """
    tree, line = request.tree, json.dumps(" ".join(request.words))
    helpers = ";".join(f"STORM_HELPER({it})" for it in request.helpers)
    macros = [f"-DSTORM_COMMAND_LINE={line}", f"-DSTORM_HELPERS={helpers}"]

    def compiled(name: str) -> Made:
        def make(output: Path) -> None:
            file, more = tree.source / name, makefiles.flags(tree, name) or ()
            if name == "harness":
                internal = f"{tree.source}/mm/internal.h"
                tree.probe(output.parent, OLDER, "-include", internal, '-DKBUILD_MODNAME="mm"')
                folders = (f"-I{it}" for it in (output.parent, HELPERS, C, tree.source / "mm"))
                file, more = harness, (*folders, OLDER, *macros)
            tree.compile(file, *AS_TEXT, *last, *more, "-o", output, first=first)

        own = [macros, [it.read_bytes() for it in sorted(harness.parent.glob("*.[ch]"))]]
        how = recipe(), name, first, last, own if name == "harness" else makefiles.flags(tree, name)
        return store.made(tree, how, ".ll", make)

    found = (symbols.definition(tree, it, SEARCHED) for it in request.follow)
    names = ["harness", *dict.fromkeys(filter(None, found))]
    modules = dict(zip(names, in_parallel(compiled, names), strict=True))
    # The patch's other files matter for their boot code, and only if it changes these too.
    if any(request.change.files.keys() & (it.inputs or ()) for it in modules.values()):
        more = [
            it for it in request.change.files if it not in modules and makefiles.builds(tree, it)
        ]
        modules |= zip(more, in_parallel(compiled, more), strict=True)
    modules["harness"] = modules.pop("harness")
    return modules


def key(request: Request, modules: Mapping[str, Made], *more: object) -> str:
    """Changes whenever what is linked from `modules` does."""
    touched = hunks.touched(request.change)
    added = [sorted(touched[it].added) for it in modules if it in touched]
    files = [str(it.file) for it in modules.values()]
    return cache.digest(files, added, request.words, request.flipped, *more)


def with_boot_code(request: Request, modules: Mapping[str, Made], work: Path) -> dict[Path, str]:
    """Each module's text, with a storm_boot_N() for each call that the patch adds to the boot.

    The keys are names for them in `work`.
    """
    touched = hunks.touched(request.change)
    texts = {name: made.file.read_text(errors="replace") for name, made in modules.items()}
    added = [
        (name, body)
        for name, text in texts.items()
        if name in touched
        for body in ir.boot_code(text, touched[name].added, request.words)
    ]
    added += (
        (name, body) for name, text in texts.items() for body in ir.flips(text, request.flipped)
    )
    for boots, (name, body) in enumerate(added):
        texts[name] += ir.boot_function(boots, body)
    return {work / f"{name.replace('/', '-')}.ll": text for name, text in texts.items()}


def link_ir(tree: Headers, modules: Sequence[Path], output: Path) -> Path:
    """One module, with only what storm_*() can reach. The last, the harness, overrides the rest.

    It is text if the name of `output` ends in .ll.
    """
    *files, harness = modules
    linked = output.with_name("linked.bc")
    tree.run("llvm-link", *files, f"--override={harness}", "-o", linked)
    prune = ["-passes=internalize,globaldce", "-internalize-public-api-list=storm_*"]
    tree.run("opt", *prune, *(["-S"] if output.suffix == ".ll" else []), linked, "-o", output)
    return output


def stand_in_for(names: Sequence[str], work: Path) -> Path:
    """Assembly that gives each symbol pages of its own, by which a use of it is known."""
    sizes = [("storm_missing", 0), *((name, MISSING_SIZE) for name in names)]
    labels = (
        f'.globl "{it}"\n"{it}": .skip {size}\n' for it, size in [*sizes, ("storm_missing_end", 1)]
    )
    (work / "missing.s").write_text(".bss\n.balign 4096\n" + "".join(labels))
    return work / "missing.s"


def undefined(tree: Headers, file: Path) -> list[str]:
    """The symbols that the object `file` uses, and that neither libc nor the linker has."""
    names = tree.run("llvm-nm", "-ju", file).split()
    return [it for it in names if not FROM_LIBC.fullmatch(it) and not FROM_LINKER.fullmatch(it)]


def _hookable(request: Request, modules: Mapping[str, Made], work: Path) -> Path:
    texts = with_boot_code(request, modules, work)
    defined = (it for it in ir.FREES for text in texts.values() if f"void @{it}(" in text)
    free = next(defined, ir.FREES[-1])
    for file, text in texts.items():
        detached = ir.detach(text, free, freed="storm_free_to_allocator")
        file.write_text(ir.stand_in(detached) + ir.key_flips(text))
    return link_ir(request.tree, list(texts), work / "hookable.bc")


def _link_object(
    tree: Headers, bitcode: Path, sites: Sequence[ir.Site | None], work: Path, output: Path
) -> list[str]:
    """Gives the symbols that nothing defines. They get addresses by which a use of one is known."""
    wrappers = "".join(f"{n}," for n, it in enumerate(sites) if it and it.function in ir.FREES)
    tree.run("opt", *SANITIZE.split(), bitcode, "-o", work / "hooked.bc")
    clang = ["clang", "-O1", "-fPIC", "-fno-stack-protector", "-w", f"-I{C}/include"]
    tree.run(
        *clang, "-Xclang", "-disable-llvm-passes", "-c", work / "hooked.bc", "-o", work / "tree.o"
    )
    tree.run(*clang, f"-DSTORM_WRAPPERS={wrappers}", "-c", C / "hooks.c", "-o", work / "hooks.o")
    hooks = set(tree.run("llvm-nm", "-jU", work / "hooks.o").split())
    missing = [name for name in undefined(tree, work / "tree.o") if name not in hooks]
    parts = work / "tree.o", work / "hooks.o", stand_in_for(missing, work)
    tree.run(*clang, *SHARED.split(), "-o", output, *parts)
    return missing


@memoize
def recipe() -> str:
    """Changes whenever our side of the object does."""
    ours = [*C.rglob("*.[ch]"), *(HELPERS / it for it in ("calls.c", "fallbacks.h", "probe.sh"))]
    ours += (Path(ir.__file__), Path(__file__), analyzer.CRATE / "src/ir/instrument.rs")
    return cache.digest([file.read_bytes() for file in sorted(ours)], units.recipe())


def _named(sites: Sequence[tuple[str, int, str] | None]) -> list[ir.Site | None]:
    return [site and ir.Site(*site) for site in sites]


def build(request: Request) -> Object:
    tree = request.tree
    modules = to_ir(request, C / "harness.c", f"-I{units.STAND_INS}")
    inputs = {name for it in modules.values() for name in it.inputs or ()}
    touched = sorted(inputs & request.change.files.keys())

    def fill(into: Path) -> None:
        say("linking the tree's refcount for user space")
        with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
            bitcode = _hookable(request, modules, Path(scratch))
            keys = ir.keys_behind(tree.run("llvm-dis", bitcode, "-o", "-"))
            where = {"bitcode": bitcode, "root": tree.source, "output": into / "program"}
            sites = analyzer.ask("instrument", where | {"touched": touched})
            missing = _link_object(tree, bitcode, _named(sites), Path(scratch), into / "tree.so")
        (into / "facts.json").write_text(json.dumps([sites, missing, keys]))

    home = cache.sealed(cache.directory("objects") / key(request, modules, touched), fill)
    retention.trim("objects")
    sites, missing, keys = json.loads((home / "facts.json").read_text())
    files = [*modules][:-1]
    return Object(
        home / "tree.so", tree.config, _named(sites), missing, files, frozenset(inputs), keys
    )
