# SPDX-License-Identifier: GPL-2.0
"""What commit d70c99b wrote and read: its races, and the results of replays and storms."""

import pytest
from stored import RELEASED, lines, lost

from folio_storm import report
from folio_storm.commands import run
from folio_storm.guest import words
from folio_storm.races import explorer, files, timeline

RESULTS = lines(RELEASED / "d70c99b/results.jsonl")
RACES = files.read([RELEASED / "d70c99b/races"])
REPLAYS = [it for it in RESULTS if it["kind"] == "replay"]
RUNS = [it for it in RESULTS if it["kind"] == "run"]


def story(result):
    fields = ("line", "actor", "op", "before", "after", "state")
    found = [(it["kind"], it["defect"], it["line"]) for it in result["violations"]["list"]]
    return result["verdict"], found, [[step[it] for it in fields] for step in result["trace"]]


def test_a_lost_field_is_seen():
    assert lost({"a": [{"b": 1, "c": 2}]}, {"a": [{"b": "1"}]}) == [".a.c", ".a.b"]


def test_a_race_replays_as_it_did(guest):
    cases = [(race, protocol) for race in RACES for protocol in ("cas", "locked_bit")]
    for (race, protocol), old in zip(cases, REPLAYS, strict=True):
        new = guest.replay(protocol, race.text)
        assert (lost(old, new), story(new)) == ([], story(old)), race.name


def test_a_race_can_be_explored():
    for race, result in zip(RACES, explorer.explore("cas", RACES).results, strict=True):
        assert result["complete"], race.name


@pytest.mark.parametrize("old", RUNS, ids=lambda it: it["params"]["protocol"])
def test_a_results_keys_run_again_and_give_every_field(guest, old):
    assert lost(old, guest.run(words(**old["params"]))) == []


def test_a_stored_result_prints():
    for old in RESULTS:
        text = run.summary(old) if old in RUNS else timeline.render(old, "old")
        assert old["verdict"] in text
        assert all(it["kind"] in text for it in old["violations"]["list"])
    assert report.status(RUNS) == 1
