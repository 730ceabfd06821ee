# SPDX-License-Identifier: GPL-2.0
"""The analyzer's findings as violations, and as text."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from .. import schema
from ..build.headers import Headers
from ..races.timeline import wrapped

# Each kind, with what usually mends it.
CURES = {
    "leak": "Put the reference before this path leaves, or go to the label that does.",
    "extra_put": "Drop this put, or take a reference for it.",
    "use_after_put": "Move the put below the last use, or read what is needed before it.",
    "use_without_reference": "Take a reference with folio_try_get() first, or hold the lock.",
    "missing_recheck": "After the get, check that the folio is still where it was found.",
    "freed_while_counted": "Call folio_put(), which frees the folio once its count is zero.",
    "left_frozen": "Call folio_ref_unfreeze() on this path, or free the folio.",
    "assertion": "Make the call by itself, and assert its result.",
}

Violation = Mapping[str, Any]


def violations(
    found: Sequence[Mapping[str, Any]], tree: Headers, allow: Collection[str]
) -> list[Violation]:
    """In order of file and line, and each only once."""
    distinct = {(it["file"], it["line"], it["kind"], it["function"]): it for it in found}
    made: list[Violation] = []
    for (file, line, kind, function), finding in sorted(distinct.items()):
        lines = tree.text(file).split("\n")
        path = [
            {"file": file, **it, "source": "".join(lines[it["line"] - 1 : it["line"]]).strip()}
            for it in finding["steps"]
        ]
        made.append(
            {
                **schema.violation(kind, finding["message"]),
                "function": function,
                "site": {"file": file, "line": line, "function": function},
                "path": path,
                "cure": CURES[kind],
                "allowed": kind in allow,
                # A program that reads the explorer's violations expects these in each.
                "race": None,
                "trace": [],
                "consequence": False,
                "explained": False,
                "scenario": None,
            }
        )
    return made


def _printable(text: str) -> str:
    return "".join(it if it.isprintable() else " " for it in text)


def text(violation: Violation) -> Iterator[str]:
    """Its first line is in the form that editors jump to."""
    site, allowed = violation["site"], " (allowed)" if violation["allowed"] else ""
    yield f"{site['file']}:{site['line']}: {violation['kind']}: {violation['detail']}{allowed}"
    yield f"  in {violation['function']}():"
    for step in violation["path"]:
        yield f"  {step['line']:>5} | {_printable(step['source'])}"
        yield f"        |   ^ {step['what']}"
    yield wrapped(violation["cure"])
    yield ""
