# SPDX-License-Identifier: GPL-2.0
"""Finds a tree's dead value and refcount helpers, and the sites at which its files use them."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache as memoize
from functools import cached_property
from pathlib import Path
from typing import Any

from ... import cache, retention
from ...build.headers import Headers
from ...errors import CompileError
from ...setup import toolchain
from ...steps import in_parallel, say
from ...userspace import analyzer, hosts, other_files, units
from ..library import Library, server
from ..sweep import Progress

# One site, with the fields of `Call` in the analyzer's src/raw/calls.rs.
Call = Mapping[str, Any]

HELPERS = "include/linux/page_ref.h"
MEMBER = "_refcount"
# Running these functions reveals the dead value. The last is a helper that is not in HELPERS.
ENTRIES = ("folio_put", "folio_try_get", "folio_ref_freeze", "set_page_refcounted")
ENTRY_HEADERS = (HELPERS, "include/linux/mm.h", "mm/internal.h")
FOLDERS = tuple(sorted({*hosts.EVERYWHERE, "arch", "rust", "samples"} - {"arch/x86"}))
# The number of configs to try. The library's third config only adds instrumentation.
CONFIGS = 2


def _entries(tree: Headers) -> Path:
    source = units.Source(ENTRY_HEADERS[1:])
    try:
        return units.unit(tree, source, ENTRIES).file
    except CompileError:
        # The patch may have removed one of these functions.
        defined = units.outline(tree, source, ENTRY_HEADERS).facts.values()
        return units.unit(
            tree, source, [it for it in ENTRIES if any(it in d for d in defined)]
        ).file


@memoize
def _recipe() -> str:
    """Return a digest of the code that finds a file's sites, for use in cache keys."""
    source = analyzer.CRATE / "src"
    ours = [*source.glob("raw/*"), *source.glob("primitives.*"), source / "source/tokens.rs"]
    ours += (source / "library.rs", Path(__file__))
    return cache.digest([it.read_bytes() for it in sorted(ours)], toolchain.clang())


class Reading:
    """A tree under its library's first config, or under a wider one for a file that needs it."""

    def __init__(self, library: Library) -> None:
        self.library, self.tree = library, next(library.trees())
        # The files whose sites were read under a config in which dead pages have another value.
        self._doubtful = set[str]()

    def _ask(self, found: Sequence[Path], **more: object) -> Any:
        request = {"units": found, "calls": [], "replaced": [], "doubtful": []} | more
        return analyzer.ask("raw_counts", request, server([self.library]))

    def _dead_in(self, tree: Headers) -> list[int] | None:
        answer = self._ask([_entries(tree)])
        return list(answer["dead"]) if answer else None

    @cached_property
    def dead(self) -> list[int] | None:
        """The raw values that a dead page may have, or None if they could not be found."""
        return self._dead_in(self.tree)

    @property
    def has_moved(self) -> bool:
        """Whether a dead page may have a raw value other than mainline's 0."""
        return any(self.dead or ())

    @cached_property
    def _units(self) -> list[Path]:
        hosted = hosts.through_a_host(self.tree, HELPERS)
        return [*([hosted[0].file] if hosted else []), _entries(self.tree)]

    @cached_property
    def protocol(self) -> Mapping[str, Any]:
        """The `Response` of the analyzer's src/raw/mod.rs. The dead value must have been found."""
        return dict(self._ask(self._units))

    def judge(self, calls: Sequence[Call], replaced: Sequence[Call] = ()) -> list[dict[str, Any]]:
        """Judge `calls`. `replaced` holds the baseline's calls in the files that changed."""
        more = {"calls": calls, "replaced": replaced, "doubtful": sorted(self._doubtful)}
        return list(self._ask(self._units, **more)["sites"])

    @cached_property
    def _store(self) -> Path:
        known = [self.protocol[it] for it in ("helpers", "offset", "dead")]
        settings = [(sorted(it.options.items()), it.rest) for it in self.library.settings]
        # A macro or a type in any header may decide what a file's sites are.
        edits = self.tree.edited(self.tree.edits)
        key = cache.digest(self.tree.identity, edits, settings, known, _recipe())
        cache.hold(store := cache.directory(f"objects/raw-{key}"))
        retention.trim("objects")
        return store

    def _saved(self, *key: str) -> Any:
        saved = cache.fetch(self._store / cache.digest(key))
        return saved and json.loads(saved)

    def _remembered(self, make: Callable[[], Any], *key: str) -> Any:
        if (found := self._saved(*key)) is None:
            cache.put(self._store / cache.digest(key), json.dumps(found := make()).encode())
        return found

    def files(self, folders: Collection[str]) -> list[str]:
        """Return the files in the top-level `folders` that name a helper or _refcount."""
        words = [*self.protocol["helpers"], MEMBER]

        def under(folder: str) -> Any:
            return self._remembered(lambda: self.tree.mentioning(words, [folder]), "files", folder)

        return [it for found in in_parallel(under, sorted(folders)) for it in found]

    def _calls(self, name: str, found: Sequence[Path]) -> list[Call]:
        request = {"file": name, "text": self.tree.text(name), "units": found}
        request |= {it: self.protocol[it] for it in ("helpers", "offset")}
        return list(analyzer.ask("raw_calls", request | {"dead": self.protocol["dead"][-1]}))

    def _compiled(self, name: str) -> Iterator[tuple[Headers, Path]]:
        """Yield the file's unit under each config that can compile it."""
        if name.startswith("arch/") and not name.startswith("arch/x86/"):
            return
        for tree in self.library.trees(CONFIGS):
            with suppress(CompileError):
                if source := units.own(tree, name):
                    yield tree, units.unit(tree, source).file
                elif hosted := hosts.through_a_host(tree, name):
                    yield tree, hosted[0].file

    def _read(self, name: str, always: bool) -> Mapping[str, Any]:
        calls, found, doubtful = self._calls(name, []), list[Path](), False
        for tree, unit in self._compiled(name) if calls or always else ():
            if tree is not self.tree and self.has_moved and self._dead_in(tree) != self.dead:
                # This config would compile the code that the patch keeps for a dead value of 0.
                if found:
                    break
                doubtful = True
            found.append(unit)
            calls = self._calls(name, found)
            if all(it["is_compiled"] for it in calls):
                break
        return {"calls": calls, "doubtful": doubtful}

    def calls(self, names: Collection[str], always: bool = False) -> list[Call]:
        """Return the files' sites. A file whose text shows none is compiled only if `always`."""
        names = [it for it in names if other_files.is_c(it) and self.tree.has(it) and it != HELPERS]
        new = [it for it in names if self._saved("calls", it, str(always)) is None]
        if new and not always:
            say(f"reading the {len(new):,} files that may write to a page's _refcount")
        progress = Progress("read", len(new))

        def one(name: str) -> Any:
            found = self._remembered(lambda: self._read(name, always), "calls", name, str(always))
            if name in new:
                progress.advance()
            return found

        read = dict(zip(names, in_parallel(one, names), strict=True))
        self._doubtful |= {name for name, it in read.items() if it["doubtful"]}
        return [call for it in read.values() for call in it["calls"]]
