# SPDX-License-Identifier: GPL-2.0
"""Each layer of the module imports only from those before it, so there is no cycle."""

import re
from pathlib import PurePath

import pytest

from folio_storm.paths import SOURCE

PURE = ["util", "protocol", "text", "checker"]
LAYERS = PURE + "bindings sys refcount plan engine tracker replay workload control tests".split()
COMMENT_OR_STRING = re.compile(r"""//.*|'\\?"'|r#"(?s:.*?)"#|"(?:[^"\\]|\\(?s:.))*\"""")


def sources():
    root = SOURCE / "rust"
    return {str(file.relative_to(root)): file.read_text() for file in root.glob("*/**/*.rs")}


def heads(code):
    """The first names of the path, or the {group} of paths, that `code` starts with."""
    depth, at_head = 0, True
    for token in re.findall(r"\w+|\S", code):
        if token == "{":
            depth += 1
        elif token == "}":
            depth -= 1
        elif token == ",":
            at_head = depth == 1
        elif at_head:
            at_head = False
            yield token
        if depth == 0:
            return


def imports(path, code):
    """The layers that a file names, from the crate's root or by climbing to it."""
    depth = len(path.parts) - (path.name == "mod.rs")
    for root in re.finditer(rf"\bcrate::|\b(?:super::){{{depth}}}", code):
        yield from (name for name in heads(code[root.end() :]) if name in LAYERS)


def faults(files):
    found = []
    for name, text in files.items():
        path, code = PurePath(name), COMMENT_OR_STRING.sub("", text)
        layer = path.parts[0]
        if layer not in LAYERS:
            found.append(f"{name} is in no layer")
            continue
        later = set(imports(path, code)) & set(LAYERS[LAYERS.index(layer) + 1 :])
        found += [f"{name} imports {other}" for other in sorted(later)]
        if layer in PURE and re.search(r"\b(kernel::|std::|alloc::|unsafe\b)", code):
            found.append(f"{name} is not pure")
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
