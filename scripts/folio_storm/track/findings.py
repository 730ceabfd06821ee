# SPDX-License-Identifier: GPL-2.0
"""The tracker's findings with files, lines and suspects, and as text."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from .. import report
from ..guest.console import SPLAT
from ..races import cures
from ..races.explorer import Where
from ..races.timeline import wrapped
from ..schema import Finding
from .symbols import SYMBOL, Symbols

MOST_SUSPECTS = 6
# So few changed functions are suspects just for having changed.
FEW = 2
# A report has to fit one screen.
SHOWN_SUMS, SHOWN_EVENTS, SHOWN_FRAMES, WIDTH = 6, 4, 4, 100
# In a splat, the instruction and then the frames that the unwinder is sure of.
FRAME = re.compile(rf"(?m)\] +(RIP: \w+:)?({SYMBOL.pattern})$")
SPLAT_FRAMES = 8
# These only print the splat.
REPORTERS = ("lib/dump_stack.c", "kernel/panic.c", "mm/debug.c")

# The changed functions that have run, by name, each with the place where it starts.
Functions = Mapping[str, Where]
Stacks = Sequence[Sequence[Where]]


def _is_helper(where: Where, changed: Functions) -> bool:
    """A header's function gets or puts for its caller, unless the patch has changed it."""
    return where["file"].endswith(".h") and where["function"] not in changed


def _stack(entry: Mapping[str, Any], symbols: Symbols, changed: Functions) -> list[Where]:
    """The callers of the helpers, the innermost first."""
    calls = symbols.calls(entry["stack"])
    return [
        where
        for depth, symbol in enumerate(entry["stack"])
        for where in calls[symbol]
        if where["function"] in changed
        or (depth >= entry["helpers"] and not _is_helper(where, changed))
    ]


def _distinct(places: Iterable[Where]) -> list[Where]:
    """The first place in each function."""
    first: dict[str, Where] = {}
    for where in places:
        first.setdefault(where["function"], where)
    return list(first.values())


def _suspects(stacks: Stacks, changed: Functions, others: Stacks) -> list[Where]:
    """`stacks` are the blamed ones, the likeliest first. `others` have touched the folio too.

    A function that lacks a put is in no stack of the folio's. So a changed function is a suspect
    even then, after the tracker's own first choice, unless too many have changed for that to help.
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
    """The fields of a violation that say where to look."""
    suspects = _suspects(stacks, changed, others)
    # With no stack, one of many changed functions is too weak a guess to put in the headline.
    first = suspects[:1] if any(stacks) or len(suspects) <= FEW else []
    return {
        "function": first[0]["function"] if first else None,
        "suspects": [it["function"] for it in suspects],
        "site": next((it for it in first if it["file"]), None),
    }


def _placed(found: Finding, symbols: Symbols, changed: Functions) -> Finding:
    """With `places` beside each `stack`."""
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
    """The module's violations, with places. Those that point at a changed function come first.

    One bug often gives several, so such a function is a suspect in the others too.
    """
    first = [_placed(it, symbols, changed) for it in found]
    pointing = [it for it in first if it["function"] in changed]
    if not pointing:
        return first
    culprits = {it["function"]: changed[it["function"]] for it in pointing[:FEW]}
    others = (it for it in first if it["function"] not in changed)
    return [*pointing, *(_placed(it, symbols, culprits) for it in others)]


def of_splat(console: str, symbols: Symbols, changed: Functions) -> dict[str, object]:
    """Where to look for the cause of the console's first splat."""
    splat = SPLAT.search(console)
    frames = FRAME.findall(console[splat.start() :])[:SPLAT_FRAMES] if splat else []
    stack = []
    for is_exact, symbol, *_ in frames:
        if address := symbols.address(symbol):
            [places] = symbols.places([address if is_exact else address - 1]).values()
            stack += [it for it in places if not _is_helper(it, changed)]
    return blamed([[it for it in stack if it["file"] not in REPORTERS]], changed)


def _line(start: str, places: Sequence[Where]) -> str:
    """The first place, and as many of its callers as fit."""
    if not places:
        return f"{start}(the stack was not kept)"
    first = places[0]
    line = f"{start}{first['function']}()"
    if first["file"]:
        line += f", {first['file']}:{first['line']}"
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
    start = f"PFN {found['folio']:#x}, of order {found['order']},"
    if found["folios"] > 1:
        start = f"{found['folios']:,} folios have this cause. {start}"
    accounted = (
        f"{found['accounted']} is accounted for ({owners})"
        if owners
        else "none of it is accounted for"
    )
    return f"{start} has a count of {found['count']}, and {accounted}."


def _history(found: Finding) -> Iterator[str]:
    yield wrapped(_state(found))
    blamed_first = [it["stack"] for it in found["blamed"]]
    ranked = sorted(found["sums"], key=lambda it: [*blamed_first, it["stack"]].index(it["stack"]))
    yield "  Gets and puts, summed by call site, the likeliest first:"
    yield from (_line(f"    {it['refs']:+6} ", it["places"]) for it in ranked[:SHOWN_SUMS])
    yield "  Latest events, and the count after each:"
    for it in found["events"][-SHOWN_EVENTS:]:
        yield _line(f"    {it['op']:<9} {it['refs']:+5} -> {it['count']:<4} ", it["places"])


def text(found: Finding) -> Iterator[str]:
    """Its first line is in the form that editors jump to, if the finding has a place."""
    headline, *console = found["detail"].split("\n")
    site, allowed = found["site"], " (allowed)" if found["allowed"] else ""
    place = f"{site['file']}:{site['line']}: " if site else ""
    yield f"{place}{found['kind']}: {headline}{allowed}"
    yield from (f"  {line}" for line in console)
    if found["suspects"]:
        yield wrapped(f"Suspects: {', '.join(f'{it}()' for it in found['suspects'])}")
    if "sums" in found:
        yield from _history(found)
    yield cures.line(found["kind"], in_a_caller=True)
    yield f"  To repeat it: {found['command']}"
