# SPDX-License-Identifier: GPL-2.0
"""How much the analyzer catches, and how often it is wrong, on the kernel's own code."""

import posixpath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analyze import findings, sweep
from ..analyze.library import Library, server
from ..build.headers import Headers
from ..steps import CPUS, in_parallel, say
from ..target import Target
from ..userspace import analyzer, configs

# No test patch touches these directories, and the analyzer was not tuned on its misses in them.
# If you tune it on one of them, replace that directory with another.
HELD_OUT = """
drivers/md fs/ecryptfs fs/hfs fs/hfsplus fs/hugetlbfs fs/jffs2 fs/ntfs3 fs/ubifs fs/udf fs/verity
kernel/events kernel/futex net/sunrpc net/tls
""".split()


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    # What the value is a share of, or how it was measured.
    detail: str = ""
    # The misses or the alarms that the value counts.
    cases: Sequence[str] = field(default_factory=tuple)


def _library(target: Target) -> Library:
    return Library(target, configs.resolve(target))


def _share(name: str, part: int, whole: int, of: str, cases: Sequence[str]) -> Figure:
    return Figure(name, 100 * part / max(whole, 1), "%", f"{part:,} of {whole:,} {of}", cases)


def _place(it: Mapping[str, Any]) -> str:
    return f"{it['file']}:{it['line']}: {it.get('function') or it['name']}()"


def mutants(target: Target) -> Iterator[Figure]:
    """Measures the puts of mm/, fs/*.c and ext4, on which the analyzer was tuned."""
    library = _library(target)
    names = sweep.files(next(library.trees()), ["mm", "fs"])
    names = [it for it in names if it.startswith(("mm/", "fs/ext4/")) or it.count("/") == 1]
    yield from _mutated(library, names, "")


def held_out(target: Target) -> Iterator[Figure]:
    """Measures the puts of code on which the analyzer was not tuned."""
    library = _library(target)
    names = next(library.trees()).mentioning(["folio_put", "put_page"], HELD_OUT)
    yield from _mutated(library, [it for it in names if it.endswith(".c")], " in held-out code")


def _mutated(library: Library, names: Sequence[str], where: str) -> Iterator[Figure]:
    """Deletes and then doubles each put in the files, and yields the shares that were caught."""
    made, _ = sweep.compiled(library, names)
    progress = sweep.Progress("mutated", len(made))

    def share(number: int) -> Any:
        request = {"files": list(made.items()), "share": number, "shares": CPUS}
        return analyzer.ask("mutate", request, server([library], progress.advance))

    found = [it for part in in_parallel(share, range(CPUS)) for it in part]
    for change in ("deleted", "doubled"):
        missed = [_place(it) for it in found if not it[change]]
        caught = len(found) - len(missed)
        yield _share(f"{change} puts caught{where}", caught, len(found), "puts", missed)


def reports(target: Target) -> Iterator[Figure]:
    """Yields the number of reports on stock mm/ and ext4, and the share of searches cut short."""
    library = _library(target)
    tree = next(library.trees())
    swept = sweep.sweep(library, sweep.files(tree, ["mm", "fs/ext4"]))
    found = findings.violations([it for it in swept.findings if it["sure"]], tree, ())
    cases = [next(findings.text(it)) for it in found]
    yield Figure("reports on mm/ and ext4", len(found), "", f"in {len(swept.files)} files", cases)
    followed = [it for it in swept.functions if it["handles_references"] or it["doubt"]]
    cut = [_place(it) for it in followed if it["doubt"]]
    of = "functions that handle a reference"
    yield _share("functions whose search was cut short", len(cut), len(followed), of, cut)


def _bodies(tree: Headers, made: Mapping[str, Path]) -> dict[tuple[str, str], list[str]]:
    """Returns the text of each function in the files of `made`, split at white space."""

    def of(name: str) -> dict[tuple[str, str], list[str]]:
        lines = tree.text(name).split("\n")
        spans = analyzer.ask("functions", {"file": name, "unit": made[name]})
        return {(name, it): " ".join(lines[first - 1 : last]).split() for it, first, last in spans}

    return {key: it for part in in_parallel(of, made) for key, it in part.items()}


def alarms(target: Target, earlier: str) -> Iterator[Figure]:
    """Yields the rate of false alarms in functions of mm/ and fs/ changed since Linux `earlier`.

    The changes to each directory are judged as one patch. Every finding counts as a false alarm,
    though some may be real bugs.
    """
    sides = [_library(replace(target, series=earlier, source=None, patches=())), _library(target)]
    old, new = (next(it.trees()) for it in sides)
    names = sweep.files(new, ["mm", "fs"])
    counting = set(new.mentioning(["folio_", "_page(", "_pages("], ["mm", "fs"], whole=False))
    names = [it for it in names if it in counting and old.has(it) and old.text(it) != new.text(it)]
    made = [sweep.compiled(side, names)[0] for side in sides]
    names = [it for it in names if it in made[0] and it in made[1]]
    before, after = (
        _bodies(tree, {it: units[it] for it in names})
        for tree, units in zip((old, new), made, strict=True)
    )
    changed = [key for key, body in after.items() if before.get(key) != body]
    folders = sorted({posixpath.dirname(it) for it in names}, key=lambda it: it != "mm")
    serve = server(sides, apart=True)

    def among_these_files(question: Mapping[str, Any]) -> object:
        return {"units": [], "is_complete": True} if "callers" in question else serve(question)

    def judge(folder: str) -> Any:
        say(f"comparing {folder}/")
        files = [it for it in names if posixpath.dirname(it) == folder]
        pairs = [(key, key if key in before else None) for key in changed if key[0] in files]
        units = [[it[name] for name in files] for it in made]
        return analyzer.ask("patch", {"units": units, "changed": pairs}, among_these_files)

    answers = in_parallel(judge, folders)
    found = findings.violations([it for answer in answers for it in answer["findings"]], new, ())
    alarmed = {(it["site"]["file"], it["function"]) for it in found}
    handling = sum(it["handling_references"] for it in answers)
    cases = [f"{next(findings.text(it))}, in {it['function']}()" for it in found]
    of = "changed functions that handle a reference"
    yield _share(f"alarms since Linux {earlier}", len(alarmed), handling, of, cases)
