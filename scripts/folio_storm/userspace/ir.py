# SPDX-License-Identifier: GPL-2.0
"""Edits the LLVM IR of the tree's C as text, before anything is inlined."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

# The functions that mean that a page has been freed. The first one that the tree defines is the
# innermost.
FREES = ("__free_frozen_pages", "free_frozen_pages", "free_unref_page")
# The functions that the explorer replaces with its own, in c/types.c and c/hooks.c.
STAND_INS = {
    "free_huge_folio": "storm_free_huge_folio",
    "free_zone_device_folio": "storm_free_device_folio",
    "__mem_cgroup_uncharge": "storm_uncharge",
    "__mem_cgroup_uncharge_folios": "storm_uncharge_batch",
    "__folio_unqueue_deferred_split": "storm_unqueue_split",
    "__folio_undo_large_rmappable": "storm_unqueue_split",
    "folio_lruvec_lock_irqsave": "storm_lock_lruvec",
    "lruvec_del_folio": "storm_del_from_lru",
    "prefetch": "storm_nothing",
    "prefetchw": "storm_nothing",
    # With -fno-builtin these are ordinary calls, which ThreadSanitizer does not instrument.
    **{name: f"__tsan_{name}" for name in ("memcpy", "memmove", "memset")},
}
STATIC_KEY = re.compile(r"(?m)^@([\w.]+) = ([\w ]*)global %struct\.static_key(?:_true|_false)?\b")


class Site(NamedTuple):
    file: str
    line: int
    function: str


def _redirect(text: str, old: str, new: str) -> str:
    """Make the calls of one function go to another."""

    def called(found: re.Match[str]) -> str:
        before = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
        return f"@{new}(" if " call " in before and "@" not in before else found[0]

    # A pattern that begins with the name is much quicker than one that begins with the call.
    result = re.sub(rf"@{old}\(", called, text)
    if result == text or (f"@{new}(" in text and re.search(rf"\nde\w+ [^@\n]*@{new}\(", text)):
        return result
    return f"{result}\ndeclare void @{new}(...)\n"


def detach(text: str, *frees: str, freed: str = "storm_freed") -> str:
    """Remove what ties a file to the rest of the kernel, so that unused code can be dropped.

    Calls of the functions in `frees` are redirected to the function named `freed`.
    """
    text = re.sub(r"(?m)^(module asm |@llvm\.(compiler\.)?used = ).*", "", text)
    text = re.sub(r'section "\.data\.\.percpu[^"]*"', 'section "storm_per_cpu"', text)
    # The hooks can hide from the optimizer that the call in a BUILD_BUG_ON() is dead code.
    text = re.sub(r'"dontcall-error"="[^"]*"', "", text)
    for name in (*frees, "__free_pages_ok"):
        text = _redirect(text, name, freed)
    return text


def stand_in(text: str) -> str:
    for old, new in STAND_INS.items():
        text = _redirect(text, old, new)
    return text


def boot_code(text: str, added: Collection[int], words: Sequence[str]) -> Iterator[str]:
    """Yield the calls that the kernel would make at boot to the functions on `added` lines."""
    lines = dict(re.findall(r"(?m)^!(\d+) = distinct !DISubprogram\(.*? line: (\d+)", text))
    initcalls = re.findall(r'ptr @(\w+), section "\.initcall', text)
    # On x86 the table holds offsets, and is written in assembly.
    initcalls += re.findall(r'module asm "__initcall_.*\nmodule asm ".*?\.long\\09(\w+) - \.', text)
    strings = dict(re.findall(r'(?m)^@__setup_str_(\w+) = .*? c"([^"\\]*)\\00"', text))
    handlers = re.findall(r"\{ ptr @__setup_str_(\w+), ptr @(\w+), i32 (\d) \}", text)
    defined = (
        r'(?m)^define (internal )?[^@\n]*@(\w+)\((.*?)\) .*section "\.init\.text".* !dbg !(\d+)'
    )
    functions = [it for it in re.findall(defined, text) if int(lines[it[3]]) in added]
    for key, function, early in handlers:
        prefix = f"{strings[key]}=" if early == "1" else strings[key]
        for word in words:
            if f"{word}=".startswith(prefix) and any(it[1] == function for it in functions):
                value = word[len(prefix) :]
                size = f"[{len(value) + 1} x i8]"
                escaped = "".join(f"\\{byte:02x}" for byte in value.encode())
                yield (
                    f'%value = alloca {size}\n  store {size} c"{escaped}\\00", ptr %value\n'
                    f"  call i32 @{function}(ptr %value)"
                )
    for internal, function, parameters, _ in functions:
        if function in initcalls:
            yield f"call i32 @{function}()"
        elif not internal and not parameters:
            yield f"call void @{function}()"


def flips(text: str, variables: Collection[str]) -> Iterator[str]:
    """Yield code that toggles each of the `variables` that the module defines between 0 and 1."""
    for name in variables:
        if re.search(rf"(?m)^@{re.escape(name)} = (?!external)[\w ]*global ", text):
            yield (
                f"%old = load i8, ptr @{name}\n  %zero = icmp eq i8 %old, 0\n"
                f"  %new = zext i1 %zero to i8\n  store i8 %new, ptr @{name}"
            )


def key_flips(text: str) -> str:
    """Return a storm_flip_KEY() function for each static key that the module defines."""
    names = (name for name, how in STATIC_KEY.findall(text) if "external" not in how)
    return "".join(
        f"\ndefine weak void @storm_flip_{name}() {{\n  {body}\n  ret void\n}}\n"
        for name in names
        for body in flips(text, [name])
    )


def keys_behind(text: str) -> dict[str, list[str]]:
    """Map each function of the linked module to the static keys that it or its callees use."""
    keys = {name for name, _ in STATIC_KEY.findall(text)}
    users: dict[str, set[str]] = {}
    for function, body in re.findall(r"(?ms)^define [^@\n]*@([\w.]+)\((.*?)^}", text):
        for used in re.findall(r"@([\w.]+)", body):
            users.setdefault(used, set()).add(function)
    found: dict[str, set[str]] = {}
    for key in keys:
        reached, todo = set[str](), [key]
        while todo:
            new = users.get(todo.pop(), set()) - reached
            reached |= new
            todo += new
        # Linking appends a number to each copy of an inline function.
        for function in (it.partition(".")[0] for it in reached if not it.startswith("storm_")):
            found.setdefault(function, set()).add(key)
    return {function: sorted(its) for function, its in found.items()}


def boot_function(number: int, body: str) -> str:
    return f"\ndefine void @storm_boot_{number}() {{\n  {body}\n  ret void\n}}\n"
