# SPDX-License-Identifier: GPL-2.0
"""An audit as text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ... import report
from ...races.timeline import wrapped
from .audit import Audit, Site, State

OPERATIONS = {
    "store": "Stores of a count",
    "increment": "Plain increments",
    "decrement": "Decrements with no test",
    "unknown": "Other uses of the word",
}
HOW_TO_SETTLE = (
    "To settle a site, make it or its helper right for a dead page, let check --full run it, "
    "or say why it is safe in a file for --reviewed."
)


def _lines(sites: Sequence[Site]) -> Iterator[str]:
    """They are not wrapped, so that an editor can jump to each."""
    for site in sites:
        unread = "" if site.compiled else " (not compiled)"
        yield f"  {site.file}:{site.line}: {site.call} in {site.function}(){unread}"


def _groups(audit: Audit, states: Iterable[State]) -> Iterator[tuple[str, list[Site]]]:
    if not any(audit.dead):
        for operation, title in OPERATIONS.items():
            yield title, [it for it in audit.sites if it.operation == operation]
        return
    for status in states:
        sites = audit.having(status)
        for reason in dict.fromkeys(it.reason for it in sites):
            yield f"{status.capitalize()}: {reason}", [it for it in sites if it.reason == reason]


def _summary(audit: Audit) -> str:
    words = " or ".join(f"{it:#x}" if it else "0" for it in audit.dead)
    found = f"Dead pages rest at {words}. Found {report.count(len(audit.sites), 'site')}"
    counts = Counter(it.status for it in audit.sites)
    if not (any(audit.dead) and counts):
        return f"{found}."
    return f"{found}: {', '.join(f'{counts[it]} {it}' for it in State if counts[it])}."


def remarks(audit: Audit) -> Iterator[str]:
    """What the verdict's line says of the sites that only the user could settle."""
    for status in (State.UNSETTLED, State.REVIEWED):
        if sites := audit.having(status):
            yield f"{report.count(len(sites), 'raw count')} {status}"


def listing(audit: Audit, is_brief: bool = False) -> Iterator[str]:
    """Broken sites are left to be told as violations. A brief list has only the unsettled."""
    states = [State.UNSETTLED] if is_brief else [it for it in State if it != State.BROKEN]
    for title, sites in _groups(audit, states):
        if sites:
            yield from (wrapped(title, 0), *_lines(sites), "")
    yield wrapped(_summary(audit), 0)
    if audit.having(State.UNSETTLED):
        yield wrapped(HOW_TO_SETTLE, 0)
