# SPDX-License-Identifier: GPL-2.0
"""Converts the analyzer's findings to violations, and formats them as text."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from .. import schema
from ..build.headers import Headers
from ..races import cures
from ..schema import Finding

KINDS = (
    *("leak", "extra_put", "use_after_put", "use_without_reference", "missing_recheck"),
    *("freed_while_counted", "left_frozen", "assertion"),
)


def violations(
    found: Sequence[Mapping[str, Any]], tree: Headers, allow: Collection[str]
) -> list[Finding]:
    """Return the findings as violations, sorted by file and line and without duplicates."""
    distinct = {(it["file"], it["line"], it["kind"], it["function"]): it for it in found}
    texts = {file: tree.text(file).split("\n") for file in {it["file"] for it in found}}
    made: list[Finding] = []
    for (file, line, kind, function), finding in sorted(distinct.items()):
        lines = texts[file]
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
                "cure": cures.cure(kind, in_a_caller=True),
                "allowed": kind in allow,
                **schema.UNEXPLORED,
            }
        )
    return made


def _printable(text: str) -> str:
    return "".join(it if it.isprintable() else " " for it in text)


def text(violation: Finding) -> Iterator[str]:
    """Format a violation. The first line has the FILE:LINE form that editors can jump to."""
    site, allowed = violation["site"], " (allowed)" if violation["allowed"] else ""
    yield f"{site['file']}:{site['line']}: {violation['kind']}: {violation['detail']}{allowed}"
    yield f"  in {violation['function']}():"
    for step in violation["path"]:
        yield f"  {step['line']:>5} | {_printable(step['source'])}"
        yield f"        |   ^ {step['what']}"
    yield cures.line(violation["kind"], in_a_caller=True)
    yield ""
