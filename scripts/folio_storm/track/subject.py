# SPDX-License-Identifier: GPL-2.0
"""Builds the kernel to track, with the changed code marked, and sets up a machine for the loads."""

import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from .. import results
from ..build import headers, kconfig, kernel, makefiles, recipes
from ..build.headers import Headers, Settings
from ..build.kernel import Kernel
from ..errors import SetupError
from ..guest import machines
from ..loads import selftests, table
from ..patches import change
from ..steps import say
from ..target import Target
from ..userspace.changes import Changed, Key, Trees
from . import marks
from .marks import Marks
from .symbols import Symbols

# An oops may leave locks held, and a guest that then hangs takes minutes to give up on.
BOOT_WORDS = ("check_pages=1", "oops=panic", selftests.FORCED_WRITES, *table.BOOT_WORDS)
OPTION = re.compile(r"\$\((CONFIG_\w+)\)")


@dataclass(frozen=True)
class Subject:
    target: Target
    kernel: Kernel
    symbols: Symbols
    marks: Marks = field(default_factory=lambda: Marks({}))
    inserted: Mapping[str, Sequence[int]] = field(default_factory=dict)


def _settings(recipe: recipes.Recipe) -> Settings:
    """Returns the same settings as build/preflight.py uses, so that both share their headers."""
    options = {name: it for name, it in recipe.options.items() if "RUST" not in name}
    return Settings(recipe.arch, options, "allnoconfig")


def _makefile_options(tree: Headers, name: str) -> Iterator[str]:
    """Yields the options on the Makefile lines that name a C file or one of its directories.

    build/makefiles.py cannot answer this. It asks make, which says whether one config builds a
    file, but not which option is missing.
    """
    folder, base = posixpath.split(name)
    entries = {f"{base[:-2]}.o"}
    while folder:
        text = "".join(tree.text(f"{folder}/{it}") for it in ("Kbuild", "Makefile"))
        lines = [it.split() for it in text.replace("\\\n", " ").splitlines()]
        # An object may be part of a larger one, which an earlier or a later line names.
        for words in (it for it in lines * 2 if entries & set(it[1:])):
            yield from OPTION.findall(words[0])
            entries.add(re.sub(r"-(y|objs|\$.*)$", ".o", words[0].rstrip(":+=")))
        folder, base = posixpath.split(folder)
        entries = {f"{base}/"}


def _options(target: Target, trees: Trees, changed: Sequence[Changed]) -> dict[str, str]:
    """Returns the options that the kernel needs in addition, in order to build the changed code."""
    before, after = (it.config for it in trees.variants[0].trees)
    # folio_storm's configs turn off every option that they do not name, even one the patch adds.
    wanted = {name: it for name, it in after.items() if name not in before and it != "n"}
    recipe = kernel.recipe(target)
    settings = _settings(recipe)
    tree = headers.prepared(recipe.change, settings)
    names = trees.hidden_by(settings) if changed else set()
    for file in {it.file for it in changed if not makefiles.builds(tree, it.file)}:
        names.update(_makefile_options(tree, file))
    read = [trees.variants[it].trees[1].config for each in changed for it in each.variants]
    for name in sorted(names - recipe.options.keys()):
        if tree.config.get(name, "n") == "n" and any(it.get(name, "n") != "n" for it in read):
            wanted[name] = "y"
    if wanted:
        tried = replace(settings, options={**settings.options, **wanted})
        accepted = headers.prepared(recipe.change, tried).config
        for lost in kconfig.dropped(wanted, accepted):
            say(f"the changed code needs {lost}: turn on what that depends on with --config")
            del wanted[lost.partition("=")[0]]
    return wanted


def _with_options(target: Target, options: Mapping[str, str], folder: Path) -> Target:
    if not options:
        return target
    say(f"building the changed code with {', '.join(f'{k}={v}' for k, v in options.items())}")
    (file := results.claim(folder, "options.config")).write_text(kconfig.render(options))
    return replace(target, configs=(file, *target.configs))


def _booting(target: Target, built: Kernel) -> Target:
    """Adds the command-line parameters that the loads need, and a second node for migration."""
    wants_nodes = target.machine == "vng" and target.cpu_count > 1 and built.has("NUMA")
    words = [it for it in BOOT_WORDS if it != table.MOVABLE or built.has("MEMORY_HOTREMOVE")]
    nodes = target.nodes or (2 if wants_nodes else None)
    if target.machine == "host":
        return target
    return replace(target, nodes=nodes, append=(*words, *target.append))


def _require_tracepoints(config: Mapping[str, str], whose: str) -> None:
    if config.get(recipes.TRACEPOINTS) != "y":
        raise SetupError(f"the tracker needs {recipes.TRACEPOINTS}=y, which {whose} lacks")


def _build(target: Target, functions: Sequence[Key]) -> Subject:
    recipe, chosen = kernel.recipe(target), Marks({})
    _require_tracepoints(recipe.options, "your --config")
    if functions and recipes.MARKS in recipe.options:
        chosen = Marks.of(headers.prepared(recipe.change, _settings(recipe)), functions)
    target = replace(target, make_variables=chosen.variables())
    inserted = marks.inserted(change.resolve(target), recipe.change)
    built = kernel.get(target)
    return Subject(_booting(target, built), built, Symbols(built, inserted), chosen, inserted)


def prebuilt(target: Target) -> Subject:
    built = kernel.get(target)
    _require_tracepoints(built.config, f"the kernel in {built.dir}")
    return Subject(_booting(target, built), built, Symbols(built, {}))


def patched(target: Target, trees: Trees, changed: Sequence[Changed], folder: Path) -> Subject:
    """Builds the patched kernel, with marks in the `changed` functions."""
    target = replace(target, tracked=True)
    machines.prepare(target)
    if not target.is_ours:
        target = _with_options(target, _options(target, trees, changed), folder)
    return _build(target, [it.key for it in changed])


def plain(target: Target) -> Subject:
    machines.prepare(target)
    return _build(replace(target, tracked=True), [])


def baseline(subject: Subject, changed: Sequence[Changed], folder: Path) -> Subject:
    """Builds the same kernel without the user's change, with the old functions marked."""
    appended = tuple(it for it in subject.target.append if it not in BOOT_WORDS)
    target = replace(subject.target, append=appended, make_variables=())
    target = replace(change.baseline(target) or target, patches=(), configs=())
    recipe = kernel.recipe(target)
    # The baseline's Kconfig lacks the options that the patch adds.
    if options := kconfig.read(*subject.target.configs):
        settings = _settings(recipe)
        tried = replace(settings, options={**settings.options, **options})
        known = headers.prepared(recipe.change, tried).config
        kept = {name: it for name, it in options.items() if known.get(name, "n") == it}
        target = _with_options(target, kept, folder)
    return _build(target, [Key(*it.origin) for it in changed if it.origin])
