# SPDX-License-Identifier: GPL-2.0
"""Formats an audit as text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ... import report
from ...races.timeline import wrapped
from .audit import Audit, Site, State

OPERATIONS = {
    "store": "Stores of a count",
    "increment": "Plain increments",
    "decrement": "Decrements that do not test the result",
    "unknown": "Other uses of _refcount",
}
HOW_TO_SETTLE = (
    "To settle a site, make the call or its helper handle the new dead value, let check --full "
    "run it, or explain why it is safe in a file that you pass with --reviewed."
)


def _lines(sites: Sequence[Site]) -> Iterator[str]:
    """Yield a line for each site. The lines are not wrapped, so that an editor can jump to them."""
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
    values = " or ".join(f"{it:#x}" if it else "0" for it in audit.dead)
    found = f"A dead page has {values} in _refcount. Found {report.count(len(audit.sites), 'site')}"
    counts = Counter(it.status for it in audit.sites)
    if not (any(audit.dead) and counts):
        return f"{found}."
    return f"{found}: {', '.join(f'{counts[it]} {it}' for it in State if counts[it])}."


def remarks(audit: Audit) -> Iterator[str]:
    """Yield the counts of unsettled and reviewed sites, for the verdict's line."""
    for status in (State.UNSETTLED, State.REVIEWED):
        if sites := audit.having(status):
            yield f"{report.count(len(sites), 'raw count')} {status}"


def listing(audit: Audit, is_brief: bool = False) -> Iterator[str]:
    """List the sites, or only the unsettled ones if `is_brief`.

    Broken sites are left out, because they are printed as violations.
    """
    states = [State.UNSETTLED] if is_brief else [it for it in State if it != State.BROKEN]
    for title, sites in _groups(audit, states):
        if sites:
            yield from (wrapped(title, 0), *_lines(sites), "")
    yield wrapped(_summary(audit), 0)
    if audit.having(State.UNSETTLED):
        yield wrapped(HOW_TO_SETTLE, 0)
