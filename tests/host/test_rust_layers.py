# SPDX-License-Identifier: GPL-2.0
"""The module has no import cycle, either between its layers or within one directory."""

import re
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import product
from pathlib import PurePath

import pytest

from folio_storm.paths import SOURCE

PURE = ["util", "protocol", "text", "checker"]
LAYERS = PURE + "bindings sys refcount plan engine tracker replay workload control tests".split()
COMMENT_OR_STRING = re.compile(r"""//.*|'\\?"'|r#"(?s:.*?)"#|"(?:[^"\\]|\\(?s:.))*\"""")

# The parts of a Rust path, such as ("sys", "page", "Page").
ItemPath = tuple[str, ...]


def sources() -> dict[str, str]:
    root = SOURCE / "rust"
    return {str(file.relative_to(root)): file.read_text() for file in root.glob("*/**/*.rs")}


def tokens(text: str) -> list[str]:
    return re.findall(r"\w+|::|\S", COMMENT_OR_STRING.sub("", text))


def module_of(name: str) -> ItemPath:
    """Returns the path of the module that the file `name` defines."""
    return tuple(part for part in PurePath(name).with_suffix("").parts if part != "mod")


def expand(code: list[str], at: int) -> tuple[list[ItemPath], int]:
    """Reads the path at `code[at]`, and expands its {groups}. Also returns where it ends."""
    if code[at] == "{":
        paths = []
        while code[at] != "}":
            at += 1
            if code[at] != "}":
                more, at = expand(code, at)
                paths += more
            while code[at] not in (",", "}"):
                at += 1
        return paths, at + 1
    if code[at + 1 : at + 2] != ["::"]:
        return [(code[at],)], at + 1
    tails, end = expand(code, at + 2)
    return [(code[at], *tail) for tail in tails], end


def absolute(module: ItemPath, path: ItemPath) -> ItemPath:
    """Returns `path`, which the code of `module` names, as a path from the crate's root."""
    for part in path:
        if part == "crate":
            module = ()
        elif part == "super":
            module = module[:-1]
        elif part != "self":
            module = (*module, part)
    return module


def named_paths(name: str, text: str) -> Iterator[ItemPath]:
    """Yields every path that a file names, whether in a `use` or in its code.

    A path that starts with an imported name, or with another crate, is taken for a child of the
    file's module. No such child exists, so that path matches no file.
    """
    module, code, at = module_of(name), tokens(text), 0
    while at < len(code):
        if code[at + 1 : at + 2] == ["::"]:
            paths, at = expand(code, at)
            yield from (absolute(module, path) for path in paths)
        else:
            at += 1


def faults(files: dict[str, str]) -> list[str]:
    found = []
    for name, text in files.items():
        layer, code = module_of(name)[0], COMMENT_OR_STRING.sub("", text)
        if layer not in LAYERS:
            found.append(f"{name} is in no layer")
            continue
        imported = {path[0] for path in named_paths(name, text) if path}
        later = imported & set(LAYERS[LAYERS.index(layer) + 1 :])
        found += [f"{name} imports {other}" for other in sorted(later)]
        if layer in PURE and re.search(r"\b(kernel::|std::|alloc::|unsafe\b)", code):
            found.append(f"{name} is not pure")
    return found


def cycles(files: dict[str, str]) -> list[str]:
    """Returns a cycle for each directory whose files or subdirectories import each other.

    A directory's mod.rs is the parent of the other files, and so is not part of a cycle. But a
    name that it imports or re-exports counts for the file that defines the name.
    """
    named = {module_of(name): list(named_paths(name, text)) for name, text in files.items()}
    # For each path that a parent makes available, the path in the child that it stands for.
    aliases = {
        (*module, path[-1]): path
        for module, paths in named.items()
        for path in paths
        if path[: len(module) + 1] in named and path[: len(module)] == module
        if len(path) == len(module) + 2
    }
    graphs: dict[ItemPath, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for module, paths in named.items():
        for path, depth in product(paths, range(1, len(module))):
            target = path[: depth + 1]
            if target not in named:
                target = aliases.get(target, ())[: depth + 1]
            is_sibling = target[:-1] == module[:depth] and target != module[: depth + 1]
            if is_sibling:
                graphs[module[:depth]][module[depth]].add(target[-1])
    found = []
    for directory, graph in sorted(graphs.items()):
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            found.append(f"{'/'.join(directory)}: {', '.join(sorted(set(error.args[1])))}")
    return found


def test_the_layers_are_in_order():
    files = sources()
    assert {PurePath(name).parts[0] for name in files} == set(LAYERS)
    assert faults(files) == []


@pytest.mark.parametrize(
    ("name", "line", "fault"),
    [
        ("refcount/mod.rs", "use crate::engine::Run;", "imports engine"),
        ("sys/folio.rs", "use crate::{util::{a, plan}, refcount::{b, c}};", "imports refcount"),
        ("plan/mod.rs", "fn f() { super::workload::plan() }", "imports workload"),
        ("engine/irq.rs", "use super::super::{sys, control};", "imports control"),
        ("checker/books.rs", "use kernel::prelude::*;", "is not pure"),
        ("misc/mod.rs", "", "is in no layer"),
    ],
)
def test_a_planted_fault_is_found(name, line, fault):
    planted = f"{sources().get(name, '')}\n{line}\n"
    assert faults({name: planted}) == [f"{name} {fault}"]


def test_the_files_of_a_directory_have_no_cycle():
    assert cycles(sources()) == []


@pytest.mark.parametrize(
    ("name", "line", "cycle"),
    [
        ("sys/folio.rs", "use super::page::Page;", "sys: folio, page"),
        ("sys/folio.rs", "fn f() { crate::sys::page::end_pfn(); }", "sys: folio, page"),
        ("tracker/cpus.rs", "use super::{stacks, state::{self, State}};", "tracker: cpus, state"),
        ("sys/pagecache/reference.rs", "use super::PageFile;", "sys/pagecache: file, reference"),
        ("workload/pool/put.rs", "use crate::workload::actor::Actor;", "workload: actor, pool"),
        ("sys/buffer.rs", "use super::pagecache::PageFile;", "sys: buffer, pagecache"),
    ],
    ids=["use", "inline path", "group", "re-export", "from a subdirectory", "into a subdirectory"],
)
def test_a_planted_cycle_is_found(name, line, cycle):
    files = sources()
    files[name] += f"\n{line}\n"
    assert cycle in cycles(files)


def test_a_longer_cycle_is_found():
    files = {f"util/{one}.rs": f"use super::{other}::X;" for one, other in ("ab", "bc", "ca")}
    assert cycles(files) == ["util: a, b, c"]
    assert cycles(files | {"util/c.rs": "// use super::a::X;"}) == []
