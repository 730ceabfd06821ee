# SPDX-License-Identifier: GPL-2.0
"""The Kconfig options that keep a file or a line from being compiled.

This reads the usual forms of Makefiles and of #if, and takes any other condition to hold.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath

from .change import Change

Config = Mapping[str, str]


def _on(option: str, config: Config) -> bool:
    return config.get(option, "n") != "n"


def _test(condition: str, config: Config) -> tuple[bool | None, list[str]]:
    """Whether it holds, if that is plain, and the options that are off and would turn it round."""
    options = re.findall(r"\bCONFIG_\w+", condition)
    words = re.sub(r"\b(defined|IS_ENABLED|IS_BUILTIN)\b|[()]", " ", condition)
    holds = False
    for clause in words.split("||"):
        terms = [re.fullmatch(r"\s*(!?)\s*(CONFIG_\w+|[01])\s*", it) for it in clause.split("&&")]
        if not all(terms):
            return None, []
        holds |= all((it[2] == "1" or _on(it[2], config)) != bool(it[1]) for it in terms if it)
    return holds, [option for option in options if not _on(option, config)]


def skipped(lines: Sequence[str], config: Config) -> Iterator[list[str] | None]:
    """For each line of C or of a Makefile: None if it is read, or else the options that are off."""
    # For each open conditional: whether this branch is read, whether an earlier was, and why not.
    stack: list[tuple[bool | None, bool | None, list[str]]] = []
    for line in lines:
        found = re.match(r"\s*(?:#\s*)?(ifn?def|ifn?eq|if|elif|else|endif)\b(.*)", line)
        if found and (line.lstrip().startswith("#") or not line[0].isspace()):
            word, condition = found[1], re.sub(r"/[*/].*", "", found[2])
            if word in ("ifeq", "ifneq"):
                negated = (word == "ifneq") != bool(re.search(r",\s*\)\s*$", condition))
                condition = "!" * negated + re.sub(r",\s*y?\s*\)\s*$|\$", "", condition)
            holds, off = _test("!" * (word == "ifndef") + condition, config)
            if word.startswith("if"):
                stack.append((holds, holds, off))
            elif stack:
                _, earlier, before = stack.pop()
                holds = True if word == "else" else holds
                read = False if earlier else holds if earlier is False else None
                if word != "endif":
                    stack.append((read, earlier or read, before + off))
        unread = [off for read, _, off in stack if read is False]
        yield [option for off in unread for option in off] if unread else None


def _unlisted(lines: Sequence[str], name: str, config: Config, depth: int = 0) -> list[str] | None:
    reasons: list[str] = []
    for line, off in zip(lines, skipped(lines, config), strict=True):
        found = re.match(r"\s*([\w-]+?)-(y|m|objs|\$\(.*?\))\s*[:+]?=(.*)", line)
        if not found or name not in found[3].split():
            continue
        options = re.findall(r"CONFIG_\w+", found[2])
        missing = [*(off or []), *(option for option in options if not _on(option, config))]
        if off is not None or missing:
            reasons = reasons or missing
            continue
        # Part of a larger object, or else of a list such as mmu-y.
        whole = f"{found[1]}.o"
        listed = whole != name and depth < 3 and any(whole in it.split() for it in lines)
        outer = _unlisted(lines, whole, config, depth + 1) if listed else None
        if outer is None:
            return None
        reasons = reasons or outer
    return reasons


def unbuilt(change: Change, name: str, config: Config) -> list[str] | None:
    """None if this C file is part of the kernel, or else the options that are off, if known."""
    path = PurePosixPath(name)
    if path.parts[0] in ("arch", "tools", "scripts", "samples", "Documentation", "rust", "usr"):
        return []
    entry = path.with_suffix(".o").name
    reasons: list[str] = []
    built = True
    for folder in path.parents[:-1]:
        rules = change.text(f"{folder}/Kbuild") or change.text(f"{folder}/Makefile")
        if not rules:
            entry = f"{folder.name}/{entry}"
            continue
        lines = re.sub(r"(?m)#.*", "", rules).replace("\\\n", " ").split("\n")
        if (off := _unlisted(lines, entry, config)) is not None:
            built, reasons = False, off + reasons
        entry = f"{folder.name}/"
    top = change.text("Kbuild").split("\n")
    if any(entry in line.split() for line in top) and (off := _unlisted(top, entry, config)):
        built, reasons = False, off + reasons
    return None if built else reasons
