# SPDX-License-Identifier: GPL-2.0
"""Tests the parts of the `track` command that need no kernel."""

import json
import re
from collections import Counter
from types import SimpleNamespace

import pytest

from folio_storm.check.full import passes
from folio_storm.errors import Exit
from folio_storm.loads import table
from folio_storm.paths import SCRIPTS, SOURCE
from folio_storm.track import findings, tracker


def stack(*names):
    return [{"file": "mm/x.c", "line": 1, "function": it} for it in names]


def suspects(stacks, changed):
    return findings.blamed(stacks, {it["function"]: it for it in stack(*changed)})["suspects"]


def test_without_a_patch_the_innermost_frames_of_the_likeliest_stacks_come_first():
    assert suspects([stack("a", "b", "c"), stack("d", "e")], [])[:3] == ["a", "b", "d"]


def test_a_changed_function_in_a_stack_comes_first():
    assert suspects([stack("a", "b"), stack("d", "e")], ["e"])[:2] == ["e", "a"]


def test_a_changed_function_in_no_stack_follows_the_trackers_choice_unless_there_are_many():
    assert suspects([stack("a", "b")], ["x"]) == ["a", "x", "b"]
    assert suspects([stack("a", "b")], ["x", "y", "z"])[:2] == ["a", "b"]


def test_merged_code_is_placed_in_its_file_and_not_on_line_0():
    merged = {"file": "mm/x.c", "line": 0, "function": "a"}
    assert findings._line("", [merged, *stack("b")]) == "a(), mm/x.c < b"
    assert findings._line("", stack("b")) == "b(), mm/x.c:1"


def test_a_warning_is_symbolized_in_one_call():
    starts, asked = {"inner+0x4/0x9": 100, "dump+0x1/0x9": 200, "outer+0x2/0x9": 300}, []
    known = {
        100: [{"file": "include/linux/mm.h", "line": 1, "function": "helper"}, *stack("inner")],
        199: [{"file": "mm/debug.c", "line": 1, "function": "dump"}],
        299: stack("outer"),
    }
    symbols = SimpleNamespace(address=starts.get, places=lambda it: asked.append(it) or known)
    lines = "WARNING: x", "RIP: 0010:inner+0x4/0x9", " dump+0x1/0x9", " outer+0x2/0x9"
    console = "".join(f"[    1.000000] {it}\n" for it in lines)
    assert findings.of_splat(console, symbols, {})["suspects"] == ["inner", "outer"]
    assert asked == [[100, 199, 299]]


def test_findings_are_read_from_the_console_of_a_dead_guest():
    one, two = json.dumps({"kind": "extra_put", "detail": "a b"}), json.dumps({"kind": "leak"})
    pieces = [("a", one[:9]), ("b", two), ("a", one[9:]), ("c", '{"cut": ')]
    console = "".join(f"[    1.000000] folio_storm: json {tag} {it}\n" for tag, it in pieces)
    assert tracker.logged(console) == [json.loads(one), json.loads(two)]


def test_the_loads_that_add_most_changed_code_are_chosen_first():
    hits = {"fork": {1: 900}, "gup": {1: 1, 2: 1, 3: 1}, "ksm": {1: 1, 2: 5}, "swap": {4: 1}}
    session = SimpleNamespace(hits={name: Counter(it) for name, it in hits.items()})
    chosen = passes.reaching(session, table.LOADS)
    assert [it.name for it in chosen] == ["gup", "swap", "ksm", "fork"]


def test_a_load_that_is_aimed_at_a_changed_file_runs_first():
    assert table.aimed_first(table.LOADS, ["mm/ksm.c"])[0].name == "ksm"


def test_the_program_and_the_manual_have_every_load():
    program = (SCRIPTS / "loads/src/loads/mod.rs").read_text()
    manual = (SOURCE / "Documentation/track.rst").read_text()
    assert set(re.findall(r'"(\w+)" => \w+::', program)) == {it.name for it in table.LOADS}
    assert all(f"\n``{it.name}``" in manual for it in (*table.LOADS, *table.SUITES))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["frok"], "Did you mean 'fork'?"),
        (["--"], "a command after --"),
        (["fork", "--", "true"], "either the names of loads"),
        (["--machine", "host"], "give -- COMMAND"),
        (["--delay-us", "9999"], "from 0 to 2000"),
        (["--seconds", "-1"], "--seconds"),
        (["--faults", "selftests"], "do not work with selftests"),
    ],
)
def test_bad_usage_is_refused_before_any_build(cli, words, said):
    done = cli("track", *words)
    assert (done.returncode, said in done.stderr) == (Exit.USAGE, True), done.stderr
