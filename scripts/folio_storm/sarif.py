# SPDX-License-Identifier: GPL-2.0
"""Writes violations as SARIF 2.1.0, which CI systems show beside the source."""

import argparse
import errno
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from . import __version__
from .errors import UsageError

SCHEMA = "https://json.schemastore.org/sarif-2.1.0.json"


def _writable(text: str) -> Path:
    if not Path(text).parent.is_dir() or Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is not a file in an existing directory")
    return Path(text)


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sarif",
        type=_writable,
        metavar="FILE",
        help="also write the findings to FILE as SARIF, for CI",
    )


def _location(site: Mapping[str, Any], message: str = "") -> dict[str, object]:
    place: dict[str, object] = {
        "artifactLocation": {"uri": quote(site["file"]), "uriBaseId": "SRCROOT"}
    }
    if site["line"]:
        place["region"] = {"startLine": site["line"]}
    return {"physicalLocation": place} | ({"message": {"text": message}} if message else {})


def _steps(violation: Mapping[str, Any]) -> Iterator[dict[str, object]]:
    for step in violation.get("path", ()):
        yield {"location": _location(step, step["what"])}


def _result(violation: Mapping[str, Any]) -> dict[str, object]:
    result = {
        "ruleId": violation["kind"],
        "level": "note" if violation["allowed"] else "error",
        "message": {"text": ". ".join(filter(None, [violation["detail"], violation.get("cure")]))},
        "locations": [_location(violation["site"])] if violation["site"] else [],
    }
    if steps := list(_steps(violation)):
        result["codeFlows"] = [{"threadFlows": [{"locations": steps}]}]
    return result


def write(file: Path, result: Mapping[str, Any]) -> None:
    """Write `result`, the object that --json prints. Each of its doubts becomes a warning."""
    found = result["violations"]["list"]
    # The explorer may find one fault in many scenarios, so keep only the first report.
    distinct = {
        (it["kind"], str(it["site"])): it for it in reversed(found) if not it.get("explained")
    }
    results = [_result(it) for it in reversed(distinct.values())]
    results += (
        {"ruleId": "not_judged", "level": "warning", "message": {"text": it["detail"]}}
        | {"locations": [_location(it["site"])] if it["site"] else []}
        for it in result["doubts"]
    )
    rules = [{"id": it} for it in dict.fromkeys(it["ruleId"] for it in results)]
    run = {
        "tool": {"driver": {"name": "folio-storm", "version": __version__, "rules": rules}},
        "results": results,
        "properties": {"verdict": result["verdict"]},
    }
    try:
        file.write_text(
            json.dumps({"$schema": SCHEMA, "version": "2.1.0", "runs": [run]}, indent=1)
        )
    except OSError as error:
        # A full or failing disk is not a usage error.
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG):
            raise
        raise UsageError(f"cannot write '{file}': {error.strerror}") from error
