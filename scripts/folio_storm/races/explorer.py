# SPDX-License-Identifier: GPL-2.0
"""Runs the explorer, and turns the numbers in its results into source lines and symbols."""

import json
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache as memoize
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from .. import cache, report, sandbox, schema
from ..errors import SetupError
from ..paths import SCRIPTS
from ..setup import cargo
from ..steps import Command, in_parallel, tail
from ..userspace import objects
from ..userspace.ir import Site
from ..userspace.objects import Object, Request
from ..verdict import Verdict
from .files import Race

CRATE = SCRIPTS / "explorer"
# How often the object may be rebuilt to link in more of what the code turned out to call.
MAX_FOLLOWS = 6
# The seconds allowed for each race. The explorer's own limits end a search long before that.
TIMEOUT = 120
# The number of processes that a tree's races are divided among.
SHARES = 4
# The cases of differs_from_mainline, and of stale_payload.
DIFFERENCES = ("get_fails_on_live_page", "count_zero_then_live", "last_put_moves")
ORDERINGS = (
    *("unfreeze_then_get", "put_then_last_put", "put_then_freeze"),
    *("get_then_read", "last_put_then_read"),
)


class Where(TypedDict):
    file: str
    line: int
    function: str


class Access(TypedDict):
    kind: str
    order: str
    word: bool
    debug: bool
    site: Where | None


class Move(schema.Step):
    access: Access | None
    site: Where | None


class Violation(schema.Violation):
    site: Where | None
    # Which difference from mainline this is, or which memory ordering is missing.
    case: str | None
    # For a stale_payload, a litmus test for herd7, and the file that it was saved in.
    litmus: str | None
    litmus_file: NotRequired[str]
    consequence: bool
    race: str
    trace: list[Move]
    scenario: NotRequired[str]
    # What was special about the scenario's run, such as a static key that was flipped.
    condition: NotRequired[str | None]
    cure: NotRequired[str]
    allowed: NotRequired[bool]
    # The same race also shows a more serious kind, so the two probably have one cause.
    explained: NotRequired[bool]
    # The file that `race` was saved in.
    file: NotRequired[str]
    # In a full check, whether a replay reproduced the violation, or else the step that found it.
    reproduced: NotRequired[bool]
    step: NotRequired[str]


class Violations(TypedDict):
    total: int
    unknown: int
    list: list[Violation]


class Remark(TypedDict):
    """A note, or a doubt, which is a reason why the result is inconclusive."""

    detail: str
    site: Where | None


class Exploration(TypedDict):
    schema: int
    kind: str
    file: str
    verdict: str
    reason: str | None
    violations: Violations
    params: dict[str, str | int]
    actors: list[str]
    orders: int
    states: int
    complete: bool
    doubts: list[Remark]
    notes: list[Remark]


@dataclass(frozen=True)
class Run:
    # For each race, what was found or why it was refused.
    results: Sequence[Exploration | str]
    # For a tree, the object built from its C, and the numbers of the coverage marks that ran.
    object: Object | None = None
    ran: Sequence[int] = ()


@memoize
def program() -> Path:
    return cargo.program(CRATE, "the explorer")


@memoize
def protocols() -> list[str]:
    """Returns the names of the protocols that can be explored."""
    return ["kernel", *subprocess.check_output([program()], text=True).split()]


def place(site: Where | None) -> str:
    return report.place(site["file"], site["line"]) if site else ""


def label(violation: Mapping[str, Any]) -> str:
    """Returns the name that distinguishes a violation: its case if it has one, or else its kind."""
    return str(violation.get("case") or violation["kind"])


def describe(remark: Remark) -> str:
    return remark["detail"] + (f" ({place(remark['site'])})" if remark["site"] else "")


def _unfinished(protocol: str, status: int | None) -> dict[str, Any]:
    """Returns the result for a race during which the explorer died or ran out of time.

    The explorer catches the faults of the code that it runs, so that code is not to blame.
    """
    how = (
        f"was killed by {signal.Signals(-status).name}, perhaps because memory ran out"
        if status
        else "ran out of time"
    )
    result: dict[str, Any] = {"schema": 1, "kind": "explore", "verdict": Verdict.INCONCLUSIVE}
    result |= {"params": {"protocol": protocol, "guard": 0, "readonly": 0, "bug": "none"}}
    result |= {"actors": [], "orders": 0, "states": 0, "complete": False, "notes": []}
    result["doubts"] = [{"detail": f"the explorer {how}", "site": None}]
    return result | {"violations": {"total": 0, "unknown": 0, "list": []}, "lost": True}


def _lines(protocol: str, built: Object | None, races: Sequence[Race]) -> Iterator[dict[str, Any]]:
    """Yields a JSON object for each race.

    For a tree, each process ends with one more object, which lists the coverage marks that ran.
    """
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        files = [Path(scratch, str(number)) for number in range(len(races))]
        for file, race in zip(files, races, strict=True):
            file.write_bytes(race.text)
        done = 0
        while done < len(races):
            command: Command = [program(), protocol, built.file if built else "-", *files[done:]]
            if built:
                command = sandbox.Box(reads=[Path(scratch)]).command(command)
            status: int | None
            try:
                ended = subprocess.run(command, capture_output=True, timeout=TIMEOUT * len(races))
                output, errors = ended.stdout, ended.stderr
                status = sandbox.status(ended.returncode) if built else ended.returncode
            except subprocess.TimeoutExpired as late:
                output, errors, status = late.stdout or b"", b"", None
            if status and (status > 0 or not built):
                raise SetupError(f"the explorer failed:\n{tail(errors.decode(errors='replace'))}")
            for line in output.split(b"\n")[:-1]:
                found = json.loads(line)
                done += "ran" not in found
                yield found
            if status != 0 and done < len(races):
                yield _unfinished(protocol, status)
                done += 1


def _answers(protocol: str, built: Object | None, races: Sequence[Race]) -> list[dict[str, Any]]:
    """Returns what _lines() yields. A search is deterministic, so a tree's results are cached."""
    if not built:
        return list(_lines(protocol, built, races))
    cache.hold(folder := cache.directory(f"objects/explored-{built.file.parent.name}"))
    file = folder / cache.digest(str(program()), [it.text for it in races])
    if saved := cache.fetch(file):
        return list(json.loads(saved))
    # Each process takes consecutive races, so that the answers stay in order.
    size = -(-len(races) // SHARES)
    shares = [races[start : start + size] for start in range(0, len(races), size or 1)]
    parts = in_parallel(lambda share: list(_lines(protocol, built, share)), shares)
    answers = [it for part in parts for it in part]
    if not [it for it in answers if it.pop("lost", False)]:
        cache.put(file, json.dumps(answers).encode())
    return answers


def _name_sites(value: object, sites: Sequence[Site | None]) -> None:
    if isinstance(value, dict) and isinstance(value.get("site"), int):
        site = sites[value["site"]]
        value["site"] = site and Where(file=site.file, line=site.line, function=site.function)
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _name_sites(inner, sites)


@dataclass(frozen=True)
class _Lacking:
    """The symbols and helpers that the races used, but that the object does not have."""

    symbols: set[str] = field(default_factory=set)
    helpers: set[str] = field(default_factory=set)


def _run(protocol: str, built: Object | None, races: Sequence[Race]) -> tuple[Run, _Lacking]:
    results: list[Exploration | str] = []
    ran, lacking = set[int](), _Lacking()
    for found in _answers(protocol, built, races):
        if "ran" in found:
            ran.update(found["ran"])
            continue
        if "error" in found:
            results.append(found["error"])
            # A static key cannot be flipped until the file that defines it is linked in.
            lacking.symbols.update(set(found["keys"]).intersection(built.missing if built else ()))
            continue
        _name_sites(found, built.sites if built else [])
        for doubt in found["doubts"]:
            if built and "missing" in doubt:
                lacking.symbols.add(symbol := built.missing[doubt.pop("missing")])
                doubt["detail"] = f"the code uses {symbol}, which cannot be run outside a kernel"
            elif "helper" in doubt:
                lacking.helpers.add(helper := doubt.pop("helper"))
                doubt["detail"] = f"the helper {helper}() was not compiled"
        reasons = "; ".join(map(describe, found["doubts"]))
        found |= {"file": races[len(results)].name, "reason": reasons or None}
        results.append(cast(Exploration, found))
    return Run(results, built, sorted(ran)), lacking


def explore(protocol: str, races: Sequence[Race]) -> Run:
    """Explores `races` on a Rust protocol."""
    return _run(protocol, None, races)[0]


def explore_tree(request: Request, races: Sequence[Race]) -> Run:
    """Explores `races` on a tree's own C, and links in whichever files define what that C uses."""
    built = objects.build(request)
    for _ in range(MAX_FOLLOWS):
        run, lacking = _run("kernel", built, races)
        if lacking.symbols <= set(request.follow) and lacking.helpers <= set(request.helpers):
            break
        request = replace(
            request,
            follow=tuple(sorted({*request.follow, *lacking.symbols})),
            helpers=tuple(sorted({*request.helpers, *lacking.helpers})),
        )
        built = objects.build(request)
    return run
