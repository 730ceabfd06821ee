# SPDX-License-Identifier: GPL-2.0
"""Draws an interleaving of a race as a plain-text timeline, with a column for each actor."""

import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from .. import report
from ..schema import ReplayResult
from .explorer import Move, Violation

WIDTH = 72  # A mail can quote this twice and still fit 80 columns.
# A scenario with one actor calls many functions in turn, so only its last lines are shown.
LAST_LINES = 3
ACCESSES = {"read": "read", "write": "store", "update": "RMW", "failed_cas": "failed cmpxchg"}


class Row(NamedTuple):
    line: str
    actor: str
    action: str
    change: str
    where: str = ""


def word(value: int) -> str:
    """Formats a raw `_refcount` as a number, since its meaning depends on the protocol."""
    return str(value) if value <= 0xFFFF else f"{value:#x}"


def _change(step: Mapping[str, Any]) -> str:
    if step["state"] == "skipped":
        return ""
    before, after = word(step["before"]), word(step["after"])
    return before if before == after else f"{before} -> {after}"


def _action(op: str, step: Mapping[str, Any]) -> str:
    remarks = [step["outcome"]] if step["outcome"] not in ("", "done") else []
    if step["state"] != "done" and not step["outcome"].startswith(step["state"]):
        remarks.insert(0, step["state"])
    return ": ".join([op, ", ".join(remarks)] if remarks else [op])


def _table(actors: Sequence[str], rows: Sequence[Row], width: int) -> str:
    """Lays out the timeline, and leaves out the columns that would be empty."""
    margin = len("line  ") + max(map(len, ["_refcount", *(row.change for row in rows)]))
    column = max(width, (WIDTH - margin) // max(len(actors), 1) - 2)
    cells = [["line", *actors, "_refcount", "where"]]
    for row in rows:
        lines = textwrap.wrap(row.action, column, subsequent_indent=" ", break_long_words=False)
        edges = [(row.line, row.change, row.where)]
        for text, (line, *rest) in itertools.zip_longest(lines, edges, fillvalue=("", "", "")):
            cells.append([line, *(str(text) if it == row.actor else "" for it in actors), *rest])
    numbered = any(row.line for row in rows) or not rows
    first = 0 if numbered else 1
    last = None if any(row.where for row in rows) else -1
    cells = [line[first:last] for line in cells]
    cells.insert(1, ["-" * max(map(len, column)) for column in zip(*cells, strict=True)])
    return report.table(cells, right=[0] if numbered else [])


def wrapped(line: str, indent: int = 2) -> str:
    first, rest = " " * indent, " " * (indent + 2)
    return textwrap.fill(
        line,
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def title(name: str, params: Mapping[str, Any]) -> str:
    options = [" with the guard"] if params["guard"] else []
    options += [f" with bug {params['bug']}"] if params["bug"] != "none" else []
    return f"{name} under {params['protocol']}{''.join(options)}"


def render(result: ReplayResult, name: str) -> str:
    """Returns the report of a replay."""
    rows = [
        Row(str(step["line"] or "end"), step["actor"], _action(step["op"], step), _change(step))
        for step in result["trace"]
    ]
    table = _table(result["actors"], rows, 14)
    found = map(wrapped, report.findings(result))
    return "\n".join(
        [title(name, result["params"]), "", table, "", f"verdict: {result['verdict']}", *found]
    )


def _access(move: Move) -> str:
    access = move["access"]
    if not access:
        return ""
    order = access["order"] if access["kind"] != "failed_cas" else ""
    if access["debug"]:
        return "assertion"
    return " ".join(
        filter(None, [order, ACCESSES[access["kind"]], "" if access["word"] else "elsewhere"])
    )


def _explored(trace: Sequence[Move], numbered: bool) -> Iterator[Row]:
    """Yields a row for each access, except those of debug assertions that hold."""
    begun = set()
    for move, following in itertools.zip_longest(trace, trace[1:]):
        access, ends = move["access"], move["state"] != "paused" or move["outcome"] == "waits"
        if following and not ends and (not access or access["debug"]):
            continue
        if not numbered and move["state"] == "skipped":
            continue
        site = access["site"] if access else move["site"]
        where = f"{PurePosixPath(site['file']).name}:{site['line']}" if site else ""
        line = str(move["line"] or "end") if numbered else ""
        name = move["op"]
        if site and move["via"] and not name.startswith(("if ", "assert ", "alloc")):
            kept, equals, call = name.rpartition(" = ")
            name = f"{kept}{equals}{move['via']}({call.partition(' ')[2]})"
        action = [] if move["actor"] in begun else [name]
        if access:
            action.append(_access(move))
        text = ", ".join(action)
        begun.add(move["actor"])
        if ends:
            begun.remove(move["actor"])
            text = _action(text, move).removeprefix(": ") or "done"
        closing = "" if numbered or move["line"] else "(at the end) "
        yield Row(line, move["actor"], closing + text, _change(move), where)


def interleaving(violation: Violation, numbered: bool) -> str:
    """Returns the timeline of a violation that the explorer found.

    Set `numbered` to show line numbers, which help only if the user wrote the race.
    """
    trace, rows = violation["trace"], []
    lines = list(dict.fromkeys(it["line"] for it in trace))
    if not numbered and len({it["actor"] for it in trace}) == 1 and len(lines) > LAST_LINES + 1:
        trace = [it for it in trace if it["line"] in lines[-LAST_LINES:]]
        rows.append(Row("", trace[0]["actor"], "[...]", ""))
    rows += _explored(trace, numbered)
    return _table(sorted({row.actor for row in rows}), rows, 18) if rows else ""
