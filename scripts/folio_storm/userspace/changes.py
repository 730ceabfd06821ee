# SPDX-License-Identifier: GPL-2.0
"""Finds the functions that a patch changes, as the compiler sees them.

The analyzer compares the two trees under one config. If changed code was compiled away, it names
the options responsible, and the trees are also compared under another config.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..build import headers, kconfig
from ..build.headers import Headers, Settings
from ..errors import CompileError
from ..patches.change import Change
from ..steps import in_parallel, say
from ..target import Target
from . import analyzer, configs, hosts, other_files, units
from .store import Made

# The explorer and the analyzer replace these headers with their own.
REPLACED_HEADERS = {
    "include/linux/mmdebug.h",
    "include/asm-generic/bug.h",
    *(
        f"arch/x86/include/asm/{name}.h"
        for name in "atomic atomic64_64 barrier bitops bug cmpxchg cmpxchg_64 current irqflags "
        "percpu preempt rmwcc".split()
    ),
}
# These options have only one possible setting on x86-64.
FIXED = {
    "CONFIG_64BIT",
    "CONFIG_32BIT",
    "CONFIG_MMU",
    "CONFIG_HIGHMEM",
    "CONFIG_X86",
    "CONFIG_X86_64",
}
# Beyond these limits a check would no longer be quick.
MOST_CONFIGS = 5
MOST_USERS = 16
# The directories in which a new macro may override a default definition.
DEFAULTS = ("include", "arch/x86/include", "mm")


class Key(NamedTuple):
    file: str
    name: str


@dataclass(frozen=True)
class Changed:
    """A changed function, or a changed macro, type or file whose effect could not be determined.

    scripts/analyzer/src/change/mod.rs describes the fields.
    """

    name: str
    file: str
    line: int = 0
    is_function: bool = False
    related: bool = True
    variants: Sequence[int] = ()
    origin: Sequence[str] | None = None
    same_code: bool = False
    gap: str | None = None
    unexplored: str | None = None
    lines: Sequence[int] = ()

    @property
    def key(self) -> Key:
        return Key(self.file, self.name)

    @property
    def label(self) -> str:
        return f"{self.name}()" if self.is_function else self.name


@dataclass(frozen=True)
class Comparison:
    changed: Sequence[Changed]
    # The variants whose baseline has to be explored too.
    baselines: Sequence[int] = ()
    # The new variables that held a condition to one outcome, each with the index of its variant.
    switches: Sequence[tuple[int, str]] = ()


class Seen(NamedTuple):
    unit: Made
    outline: Made


@dataclass
class Variant:
    """The baseline and the patched tree under one config."""

    settings: Settings
    trees: tuple[Headers, Headers]
    # The compiled files of each tree, by name.
    seen: tuple[dict[str, Seen], dict[str, Seen]] = field(default_factory=lambda: ({}, {}))

    def look_at(self, names: Iterable[str]) -> None:
        """Compile the files, except any that this config omits or that need a kernel build."""
        jobs = [(name, side) for name in names for side in (1, 0) if self.trees[side].has(name)]
        found = in_parallel(lambda job: _look(self.trees[job[1]], job[0]), jobs)
        made = dict(zip(jobs, found, strict=True))
        for (name, side), it in made.items():
            if isinstance(it, Seen):
                self.seen[side][name] = it
            elif it and side and not isinstance(made.get((name, 0)), CompileError):
                raise it

    def has(self, name: str) -> bool:
        return name in self.seen[self.trees[1].has(name)]

    def describe(self, runs: Sequence[object], booted: Sequence[object]) -> list[object]:
        return [
            {
                "config": tree.config,
                "units": list(dict.fromkeys(it.unit.file for it in seen.values())),
                "outlines": [it.outline.file for it in seen.values()],
                "runs": run or [],
                "booted": marks,
            }
            for tree, seen, run, marks in zip(self.trees, self.seen, runs, booted, strict=True)
        ]


def _look(tree: Headers, name: str) -> Seen | CompileError | None:
    try:
        if source := units.own(tree, name):
            return Seen(units.unit(tree, source), units.outline(tree, source, [name]))
        hosted = hosts.through_a_host(tree, name)
    except CompileError as error:
        return error
    return hosted and Seen(*hosted)


class Trees:
    """The two trees, compiled under as many configs as it takes to see what differs."""

    def __init__(self, target: Target, change: Change) -> None:
        self._target, self._change = target, change.theirs
        self._gaps: dict[Key, Changed] = {}
        self._texts = {
            name: [it.data.decode(errors="replace") if it else "" for it in versions]
            for name, versions in self._change.files.items()
            if other_files.is_c(name)
        }
        base = configs.base(target)
        configs.prepared(self._change, base, configs.required(target))
        self.variants = [self._variant(base)]
        for name, reason in other_files.gaps(*self.variants[0].trees, self._change.files):
            self._gap(name, name.rpartition("/")[2], reason)

    def compile(self) -> None:
        code = self._ask([])["code"] if self._texts else []
        self._texts = {name: self._texts[name] for name in code}
        for name in REPLACED_HEADERS.intersection(code):
            reason = "folio_storm replaces this header with its own, so the change is not compiled"
            self._gap(name, name.rpartition("/")[2], reason)
            del self._texts[name]
        self._look_at(list(self._texts))
        followed, tried = set[tuple[str, str]](), list[Settings]()
        while self._texts:
            answer = self._ask()
            shared = [it for it in answer["shared"] if (it["file"], it["name"]) not in followed]
            followed |= {(it["file"], it["name"]) for it in shared}
            if not (self._follow(shared) or self._try_options(answer["options"], tried)):
                break

    def compare(
        self, runs: Mapping[tuple[int, int], object], booted: Sequence[object] = (None, None)
    ) -> Comparison:
        """Compare the trees, given the explorations in `runs`, by variant and by tree.

        `check --full` passes `booted` instead, with the marks that ran in each tree's kernel.
        """
        if not self._texts:
            return Comparison(list(self._gaps.values()))
        answer = self._ask(runs=runs, booted=booted)
        changed = {(it := Changed(**fields)).key: it for fields in answer["changed"]}
        found = sorted((changed | self._gaps).values(), key=lambda it: (it.file, it.line))
        return Comparison(found, answer["baselines"], answer["switches"])

    def _ask(
        self,
        variants: Sequence[Variant] | None = None,
        runs: Mapping[tuple[int, int], object] | None = None,
        booted: Sequence[object] = (None, None),
    ) -> Any:
        described = [
            it.describe([(runs or {}).get((number, side)) for side in (0, 1)], booted)
            for number, it in enumerate(self.variants if variants is None else variants)
        ]
        return analyzer.ask("compare", {"files": self._texts, "variants": described})

    def hidden_by(self, settings: Settings) -> set[str]:
        """Return the options that control the changed lines which this config compiles away."""
        variant = self._variant(settings)
        variant.look_at(list(self._texts))
        return {option for _, options in self._ask([variant])["options"] for option in options}

    def _gap(self, file: str, name: str, reason: str, line: int = 0) -> None:
        self._gaps[Key(file, name)] = Changed(name, file, line, gap=reason)

    def _variant(self, settings: Settings) -> Variant:
        before, after = (
            headers.prepared(it, settings) for it in (self._change.before, self._change)
        )
        return Variant(settings, (before, after))

    def variant(self, settings: Settings) -> Variant:
        if not (known := [it for it in self.variants if it.settings == settings]):
            self.variants.append(self._variant(settings))
        return known[0] if known else self.variants[-1]

    def _look_at(self, names: Sequence[str]) -> None:
        """Compile each file under the first config that builds it."""
        left = [it for it in names if not it.startswith("arch/") or it.startswith("arch/x86/")]
        for settings in [self.variants[0].settings, *configs.wider(self._target)]:
            if left:
                self.variant(settings).look_at(left)
                left = [it for it in left if not self.variant(settings).has(it)]
        for name in names:
            if name in self._change.files and not any(it.has(name) for it in self.variants):
                reason = "no x86-64 config builds this file, or it compiles only in a kernel build"
                self._gap(name, name.rpartition("/")[2], reason)

    def _users(self, shared: Mapping[str, Any]) -> set[str] | None:
        """Return the files that may use a changed macro or type, or None if there are too many."""
        tree, file = self.variants[0].trees[1], shared["file"]
        if not shared["is_type"]:
            folders = DEFAULTS if shared["is_new"] else hosts.scope(file)
            return set(tree.mentioning([shared["name"]], [*folders, file.rpartition("/")[0]]))
        if file.startswith("include/"):
            return None
        found, todo = set[str](), [file]
        while todo and len(found) <= MOST_USERS:
            more = set(hosts.includers(tree, todo.pop())) - found
            found |= more
            todo += (it for it in more if it.endswith(".h"))
        return None if todo else found

    def _follow(self, shared: Sequence[Mapping[str, Any]]) -> bool:
        """Also compare the users of changed macros and types. Return whether there are any."""
        more = set[str]()
        for it, users in zip(shared, in_parallel(self._users, shared), strict=True):
            others = {*self._texts, *more, *(users or ())} - self._change.files.keys()
            if users is None or len(others) > MOST_USERS:
                reason = f"more than {MOST_USERS} files may use it, which is too many to check"
                self._gap(it["file"], it["name"] or "a type", reason, it["line"])
            else:
                more |= set(filter(other_files.is_c, users)) - self._texts.keys()
        self._texts |= {it: [self.variants[0].trees[1].text(it)] * 2 for it in more}
        self._look_at(sorted(more))
        return bool(more)

    def _candidates(
        self, file: str, options: Sequence[str]
    ) -> Iterator[tuple[Settings, dict[str, str]]]:
        """Yield configs that flip the options, each with the settings that it must end up with."""
        home = next(it for it in self.variants if it.has(file))
        config = home.trees[1].config
        options = [it for it in options if it not in FIXED]
        on = {it: "y" for it in options if config.get(it, "n") == "n"}
        off = {it: "n" for it in options if config.get(it) in ("y", "m")}
        if on:
            yield configs.setting(home.settings, on), on
            # This config also turns on the options that they depend on.
            yield configs.wider(self._target)[0], on
        if off:
            yield configs.setting(home.settings, off), off

    def _try_options(
        self, wanted: Sequence[tuple[str, Sequence[str]]], tried: list[Settings]
    ) -> bool:
        """Compile the files under one more config. Return whether there was one left to try."""
        for file, options in wanted:
            for settings, needed in self._candidates(file, options):
                if settings in tried or len(tried) >= MOST_CONFIGS:
                    continue
                tried.append(settings)
                say(f"also reading {file} with {' '.join(f'{k}={v}' for k, v in needed.items())}")
                with suppress(CompileError):
                    config = headers.prepared(self._change, settings).config
                    if len(kconfig.dropped(needed, config)) == len(needed):
                        continue
                    variant = self.variant(settings)
                    break
            else:
                continue
            variant.look_at([it for it in self._texts if not variant.has(it)])
            return True
        return False
