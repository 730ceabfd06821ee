# SPDX-License-Identifier: GPL-2.0
"""Edits to the LLVM IR of the tree's C, made as text before anything is inlined."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

# Where the page has been freed. The first that mm/page_alloc.c has is the deepest.
FREES = ("__free_frozen_pages", "free_frozen_pages", "free_unref_page")


class Site(NamedTuple):
    file: str
    line: int
    function: str


def _redirect(text: str, old: str, new: str) -> str:
    """Make the calls of one function go to another."""
    text, calls = re.subn(rf"(\bcall [^@\n]*)@{old}\(", rf"\1@{new}(", text)
    declared = re.search(rf"(?m)^(declare|define) [^@\n]*@{new}\(", text)
    return text if declared or not calls else f"{text}\ndeclare void @{new}(...)\n"


def detach(text: str, *frees: str) -> str:
    """Cut a file loose from the kernel around it, so that what no race calls can be dropped."""
    text = re.sub(r"(?m)^(module asm |@llvm\.(compiler\.)?used = ).*", "", text)
    text = re.sub(r'section "\.data\.\.percpu[^"]*"', 'section "storm_per_cpu"', text)
    # Hooks can keep the optimizer from seeing that such a call is dead.
    text = re.sub(r'"dontcall-error"="[^"]*"', "", text)
    for name in (*frees, "__free_pages_ok"):
        text = _redirect(text, name, "storm_freed")
    return text


def hook_copies(text: str) -> str:
    """With -fno-builtin these are calls like any other, which the sanitizer passes over."""
    for name in ("memcpy", "memmove", "memset"):
        text = _redirect(text, name, f"__tsan_{name}")
    return text


def boot_code(text: str, added: Collection[int], words: Sequence[str]) -> Iterator[str]:
    """The calls that the kernel would make at boot, of the functions on `added` lines."""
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
        prefix = strings[key] + "=" * (early == "1")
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
    """Code that turns each of those that the module defines from 0 to 1, or from 1 to 0."""
    for name in variables:
        if re.search(rf"(?m)^@{re.escape(name)} = (?!external)[\w ]*global ", text):
            yield (
                f"%old = load i8, ptr @{name}\n  %zero = icmp eq i8 %old, 0\n"
                f"  %new = zext i1 %zero to i8\n  store i8 %new, ptr @{name}"
            )


def boot_function(number: int, body: str) -> str:
    return f"\ndefine void @storm_boot_{number}() {{\n  {body}\n  ret void\n}}\n"
