# SPDX-License-Identifier: GPL-2.0
"""Builds a tree's own refcount code for user space, with the explorer's hook before each access."""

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
# The flag that supplies the headers which an older tree lacks.
OLDER = f"-idirafter{C}/older"
# The out-of-line functions that the harness calls. Other functions' files are added as needed.
CALLED = (
    *("__free_pages", "__folio_put", "folios_put_refs", "release_pages", "page_frag_free"),
    *("__page_frag_cache_drain", "prep_compound_page"),
)
SEARCHED = ("mm", "lib", "kernel", "kernel/locking", "kernel/sched", "kernel/rcu", "fs")
FROM_LIBC = re.compile(r"mem(cpy|move|set|cmp|chr)|bcmp|str(n?(case)?cmp|n?len|chr|sep|str)")
FROM_LINKER = re.compile(r"__(start|stop)_storm_\w+|_GLOBAL_OFFSET_TABLE_")
# This must match scripts/shared/loader.rs.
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
    """Everything that determines the contents of the object."""

    change: Change
    settings: Settings
    # The parameters on the kernel's command line.
    words: tuple[str, ...]
    # The Kconfig options that the config must have.
    required: Mapping[str, str] = field(default_factory=dict)
    # The functions and variables whose defining files are linked in.
    follow: tuple[str, ...] = CALLED
    # The variables that the boot code toggles between 0 and 1.
    flipped: tuple[str, ...] = ()
    # The functions that races may name on a `helper` line.
    helpers: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, target: Target, change: Change, config: Path = CONFIGS / "check.config"
    ) -> "Request":
        protocol = [f"page_ref={target.kernel}"] if target.kernel in PATCHED else []
        words = (*protocol, *target.append)
        return cls(change, configs.base(target, config), words, configs.required(target))

    @cached_property
    def tree(self) -> Headers:
        return configs.prepared(self.change, self.settings, self.required)


@dataclass(frozen=True)
class Object:
    file: Path
    config: Mapping[str, str]
    # The explorer reports a source line or a missing symbol by its index in these lists.
    sites: Sequence[ir.Site | None]
    missing: Sequence[str]
    # The C files that are linked into the object.
    files: Sequence[str]
    # The C files, and the headers that they include.
    inputs: frozenset[str] = frozenset()
    # For each function, the static keys that it or its callees use.
    keys: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def program(self) -> Path:
        """The same code in the analyzer's format, with the meaning of each of the marks."""
        return self.file.with_name("program")


def to_ir(
    request: Request, harness: Path, *first: str, last: Sequence[str] = ()
) -> dict[str, Made]:
    """Compile the files that `harness` needs, and return their IR by name, with the harness last.

    The flags in `first` go before the kernel's own flags, and those in `last` go after them.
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
    # The patch's other files matter only for their boot code, and only if the patch also changes
    # the code above.
    if any(request.change.files.keys() & (it.inputs or ()) for it in modules.values()):
        more = [
            it for it in request.change.files if it not in modules and makefiles.builds(tree, it)
        ]
        modules |= zip(more, in_parallel(compiled, more), strict=True)
    modules["harness"] = modules.pop("harness")
    return modules


def key(request: Request, modules: Mapping[str, Made], *more: object) -> str:
    """Return a cache key that changes whenever the object linked from `modules` would."""
    touched = hunks.touched(request.change)
    added = [sorted(touched[it].added) for it in modules if it in touched]
    files = [str(it.file) for it in modules.values()]
    return cache.digest(files, added, request.words, request.flipped, *more)


def with_boot_code(request: Request, modules: Mapping[str, Made], work: Path) -> dict[Path, str]:
    """Return each module's text, with a storm_boot_N() for each call that the patch adds at boot.

    The keys are the paths in `work` at which to write the modules.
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
    """Link the modules into one, and keep only what the storm_*() functions can reach.

    The last module is the harness, which overrides the others. The output is text if its name ends
    in .ll.
    """
    *files, harness = modules
    linked = output.with_name("linked.bc")
    tree.run("llvm-link", *files, f"--override={harness}", "-o", linked)
    prune = ["-passes=internalize,globaldce", "-internalize-public-api-list=storm_*"]
    tree.run("opt", *prune, *(["-S"] if output.suffix == ".ll" else []), linked, "-o", output)
    return output


def stand_in_for(names: Sequence[str], work: Path) -> Path:
    """Write assembly that gives each symbol its own pages, so that an address identifies it."""
    sizes = [("storm_missing", 0), *((name, MISSING_SIZE) for name in names)]
    labels = (
        f'.globl "{it}"\n"{it}": .skip {size}\n' for it, size in [*sizes, ("storm_missing_end", 1)]
    )
    (work / "missing.s").write_text(".bss\n.balign 4096\n" + "".join(labels))
    return work / "missing.s"


def undefined(tree: Headers, file: Path) -> list[str]:
    """Return the symbols that `file` uses and that neither libc nor the linker provides."""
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
    """Link the shared object, and return the undefined symbols that got placeholder addresses."""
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
    """Return a digest of folio_storm's own inputs to the object, for use in cache keys."""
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
