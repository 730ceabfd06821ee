# SPDX-License-Identifier: GPL-2.0
"""What commit a443a6a wrote: the results of `check` and `explore`, and the races that it saved.

`races/conditions` holds races of that commit which use conditions. test_bench_results.py opens
its bench.json.
"""

import json

import pytest
from c_patches import check, series
from stored import RELEASED, lines, lost
from verdicts import kinds

from folio_storm.paths import SOURCE

THEN = RELEASED / "a443a6a"
PASSED, FAILED = lines(THEN / "checks.jsonl")


def explore(cli, *arguments, **options):
    done = cli("explore", "--json", *arguments, **options)
    assert done.stdout, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize(
    ("old", "patch"),
    [
        (PASSED, SOURCE / "Documentation/start/guess.patch"),
        (FAILED, *series("broken/release-freeze")),
    ],
    ids=["pass", "fail"],
)
def test_a_check_of_the_same_patch_has_every_stored_field(cli, old, patch):
    _, new = check(cli, patch)
    assert lost(old, new) == []
    assert (new["schema"], new["verdict"], kinds(new)) == (1, old["verdict"], kinds(old))


def test_the_race_inside_a_stored_check_shows_its_violation_again(cli, tmp_path):
    for number, violation in enumerate(FAILED["violations"]["list"]):
        (tmp_path / f"{number}.race").write_text(violation["race"])
    [patch] = series("broken/release-freeze")
    found = explore(cli, "--protocol", "kernel", "--patch", patch, *tmp_path.glob("*.race"))
    assert [kinds(it) for it in found] == [kinds(FAILED)] * FAILED["violations"]["total"]


def test_a_stored_race_is_explored_as_it_was(cli):
    found = explore(
        cli, "--protocol", "cas,locked_bit", "races/saved", "races/conditions", cwd=THEN
    )
    for old, new in zip(lines(THEN / "explorations.jsonl"), found, strict=True):
        assert lost(old, new) == []
        for field in ("file", "params", "actors", "orders", "complete"):
            assert new[field] == old[field], (old["file"], field)
        # That release did not check all the orderings that the locked bit's relaxed claim lacks.
        missed = {it["kind"] for it in new["violations"]["list"] if it["defect"] == "relaxed_claim"}
        assert kinds(new) == kinds(old) | missed, old["file"]
        assert new["verdict"] == ("fail" if missed else old["verdict"]), old["file"]


def test_a_saved_race_still_fails_on_the_patch_that_it_came_from(cli):
    patch = SOURCE / "Documentation/start/one-add.patch"
    races = sorted((THEN / "races/saved").glob("one-add-*.race"))
    found = explore(cli, "--protocol", "kernel", "--patch", patch, *races)
    for race, result in zip(races, found, strict=True):
        assert race.stem.removeprefix("one-add-") in kinds(result)
