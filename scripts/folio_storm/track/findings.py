# SPDX-License-Identifier: GPL-2.0
"""Adds files, lines and suspect functions to the tracker's findings, and formats them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from .. import report
from ..guest.console import SPLAT
from ..races import cures
from ..races.explorer import Where, place
from ..races.timeline import wrapped
from ..schema import Finding
from .symbols import SYMBOL, Symbols

# The kind of violation for a suite's program that passes on the baseline and fails with the patch.
REGRESSION = "test_regression"
MOST_SUSPECTS = 6
# If no more than this many functions have changed, each is a suspect for that reason alone.
FEW = 2
# A report has to fit one screen.
SHOWN_SUMS, SHOWN_EVENTS, SHOWN_FRAMES, WIDTH = 6, 4, 4, 100
# Matches the faulting instruction of a kernel warning, and each frame that has no "?" before it.
FRAME = re.compile(rf"(?m)\] +(RIP: \w+:)?({SYMBOL.pattern})$")
SPLAT_FRAMES = 8
# The functions in these files only print a warning, and are never its cause.
REPORTERS = ("lib/dump_stack.c", "kernel/panic.c", "mm/debug.c")

# The changed functions that have run, by name, each with the place where it starts.
Functions = Mapping[str, Where]
Stacks = Sequence[Sequence[Where]]


def _is_helper(where: Where, changed: Functions) -> bool:
    """Whether this is an unchanged inline function, which only gets or puts for its caller."""
    return where["file"].endswith(".h") and where["function"] not in changed


def _stack(entry: Mapping[str, Any], symbols: Symbols, changed: Functions) -> list[Where]:
    """Returns the entry's call stack without helpers such as folio_put(), the innermost first."""
    calls = symbols.calls(entry["stack"])
    return [
        where
        for depth, symbol in enumerate(entry["stack"])
        for where in calls[symbol]
        if where["function"] in changed
        or (depth >= entry["helpers"] and not _is_helper(where, changed))
    ]


def _distinct(places: Iterable[Where]) -> list[Where]:
    """Keeps only the first place in each function."""
    first: dict[str, Where] = {}
    for where in places:
        first.setdefault(where["function"], where)
    return list(first.values())


def _suspects(stacks: Stacks, changed: Functions, others: Stacks) -> list[Where]:
    """Ranks the functions that may have caused a finding.

    `stacks` are the call stacks that the tracker blames, the likeliest first, and `others` are the
    remaining stacks that touched the folio. A function that forgets a put appears in none of them.
    So if only a few functions have changed, they follow the tracker's first choice anyway.
    """
    cells = [
        (rank + depth, rank, it)
        for rank, stack in enumerate(stacks)
        for depth, it in enumerate(stack)
    ]
    ranked = [it for _, _, it in sorted(cells, key=lambda cell: cell[:2])]
    seen = _distinct(it for it in chain(ranked, *others) if it["function"] in changed)
    unseen = [it for name, it in changed.items() if all(name != it["function"] for it in seen)]
    few = unseen if len(unseen) <= FEW else []
    return _distinct([*seen[:2], *ranked[:1], *seen, *few, *ranked, *unseen])[:MOST_SUSPECTS]


def blamed(stacks: Stacks, changed: Functions, others: Stacks = ()) -> dict[str, object]:
    """Returns the fields of a violation that say where to look."""
    suspects = _suspects(stacks, changed, others)
    # With no stack, one of many changed functions is too weak a guess to put in the headline.
    first = suspects[:1] if any(stacks) or len(suspects) <= FEW else []
    return {
        "function": first[0]["function"] if first else None,
        "suspects": [it["function"] for it in suspects],
        "site": next((it for it in first if it["file"]), None),
    }


def _placed(found: Finding, symbols: Symbols, changed: Functions) -> Finding:
    """Returns the finding with its suspects, and with source `places` beside each `stack`."""
    lists = {name: found[name] for name in ("blamed", "sums", "events")}
    # One run of the symbolizer serves them all.
    symbols.calls(symbol for each in lists.values() for it in each for symbol in it["stack"])
    lists = {
        name: [{**it, "places": _stack(it, symbols, changed)} for it in each]
        for name, each in lists.items()
    }
    stacks, sums, events = ([it["places"] for it in each] for each in lists.values())
    return {**found, **lists, **blamed(stacks, changed, sums + events)}


def placed(found: Sequence[Finding], symbols: Symbols, changed: Functions) -> list[Finding]:
    """Adds places to the module's violations, and puts first those that blame a changed function.

    One bug often causes several violations, so such a function is a suspect in the others too.
    """
    first = [_placed(it, symbols, changed) for it in found]
    pointing = [it for it in first if it["function"] in changed]
    if not pointing:
        return first
    culprits = {it["function"]: changed[it["function"]] for it in pointing[:FEW]}
    others = (it for it in first if it["function"] not in changed)
    return [*pointing, *(_placed(it, symbols, culprits) for it in others)]


def of_splat(console: str, symbols: Symbols, changed: Functions) -> dict[str, object]:
    """Returns the fields that say where to look for the cause of the console's first warning."""
    splat = SPLAT.search(console)
    frames = FRAME.findall(console[splat.start() :])[:SPLAT_FRAMES] if splat else []
    # A return address points just past its call, but RIP points at the instruction itself.
    addresses = [
        address if is_rip else address - 1
        for is_rip, symbol, *_ in frames
        if (address := symbols.address(symbol))
    ]
    places = symbols.places(addresses)
    stack = [
        it
        for address in addresses
        for it in places[address]
        if not _is_helper(it, changed) and it["file"] not in REPORTERS
    ]
    return blamed([stack], changed)


def _line(start: str, places: Sequence[Where]) -> str:
    """Formats the first place of a stack, and as many of its callers as fit on the line."""
    if not places:
        return f"{start}(the stack was not recorded)"
    first = places[0]
    line = f"{start}{first['function']}()"
    if first["file"]:
        line += f", {place(first)}"
    for caller in (f" < {it['function']}" for it in places[1:SHOWN_FRAMES]):
        if len(line + caller) > WIDTH:
            break
        line += caller
    return line


def _state(found: Finding) -> str:
    pages = 1 << found["order"]
    parts = {
        report.count(found["mapcount"], "mapping"): found["mapcount"],
        f"{pages} for the page cache": found["page_cache"],
        f"{pages} for the swap cache": found["swap_cache"],
        "1 for private data": found["private"],
    }
    owners = ", ".join(name for name, is_there in parts.items() if is_there)
    start = f"The folio at PFN {found['folio']:#x}, of order {found['order']},"
    if found["folios"] > 1:
        start = f"{found['folios']:,} folios are wrong in the same way. {start}"
    accounted = (
        f"the expected count is {found['accounted']} ({owners})"
        if owners
        else "no mapping or cache accounts for any reference"
    )
    return f"{start} has a refcount of {found['count']}, and {accounted}."


def _history(found: Finding) -> Iterator[str]:
    yield wrapped(_state(found))
    blamed_first = [it["stack"] for it in found["blamed"]]
    ranked = sorted(found["sums"], key=lambda it: [*blamed_first, it["stack"]].index(it["stack"]))
    yield "  Gets and puts, summed by call site, the likeliest cause first (a < b: b calls a):"
    yield from (_line(f"    {it['refs']:+6} ", it["places"]) for it in ranked[:SHOWN_SUMS])
    yield "  Latest events, and the count after each:"
    for it in found["events"][-SHOWN_EVENTS:]:
        yield _line(f"    {it['op']:<9} {it['refs']:+5} -> {it['count']:<4} ", it["places"])


def usual_fix(kind: str) -> str | None:
    """Returns None for a test that has regressed, since the cause may be anything."""
    return cures.cure(kind, in_a_caller=True) if kind != REGRESSION else None


def text(found: Finding) -> Iterator[str]:
    """Yields a finding's report. It starts with "file:line:" if it can, for editors to jump to."""
    headline, *console = found["detail"].split("\n")
    site, allowed = found["site"], " (allowed)" if found["allowed"] else ""
    start = f"{place(site)}: " if site else ""
    yield f"{start}{found['kind']}: {headline}{allowed}"
    yield from (f"  {line}" for line in console)
    if found["suspects"]:
        yield wrapped(f"Suspects: {', '.join(f'{it}()' for it in found['suspects'])}")
    if "sums" in found:
        yield from _history(found)
    if found["kind"] != REGRESSION:
        yield cures.line(found["kind"], in_a_caller=True)
    yield f"  To repeat it: {found['command']}"
