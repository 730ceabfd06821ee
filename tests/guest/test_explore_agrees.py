# SPDX-License-Identifier: GPL-2.0
"""On random races, the explorer and a replay come to the same verdicts.

Set FOLIO_STORM_SEED to generate other races.
"""

import os
import random

import pytest
from verdicts import kinds

from folio_storm.patches import change
from folio_storm.races import explorer
from folio_storm.races.files import Race
from folio_storm.target import Target
from folio_storm.userspace.objects import Request

STARTS = [
    *["start 1\nholds A 1"] * 4,
    "start 2\nholds A 1\nholds B 1",
    "start 2 order=1\nholds A 1",
    "start 1 order=1 noncompound\nholds A 1",
    "start 0x7fffffff\nholds A 0x7fffffff",
    "start frozen\nholds A 1",
    "start frozen raw=brink\nholds A 1",
    "start free",
]
SETTINGS = ["", "", "", "linearizable\n", "guard\n", "readonly\n", "marked x\n", "balanced B\n"]
# These are mostly what real callers do, so that many races pass.
PIECES = [
    *[["try_get", "put"], ["try_get", "read", "put"], ["try_get 2", "put 2"], ["try_get"]] * 3,
    *[["alloc order=1", "put_own"], ["alloc"], ["count"], ["mark x"], ["clear x"]],
    *[["lock l", "if x clear x", "unlock l"], ["lock l", "lock m", "return"]],
    *[["lock m", "lock l", "return"], ["if count == 0 mark x"], ["assert !x"], ["write"]],
    *[["try_get", "if ok return", "try_get", "assert !ok"], ["get"], ["if x if count > 1 put"]],
    *[["n = count", "assert count >= n"], ["try_get", "get_checked", "put"]],
    *[["try_get", "if !ok return", "n = get", "if n > 3 mark x", "m = dec", "assert m < n"]],
]
OWNERS = [
    *[["put"], ["put_own"], ["free_pages"], ["freeze 1", "write", "unfreeze 1"]] * 2,
    *[["put_testzero", "free"], ["put_testzero", "if ok get"], ["dec", "set 1"], ["set 0"]],
    *[["unfreeze 1"], ["write", "put"], ["freeze 1", "if !ok return", "free"], []],
    *[["n = count", "freeze n", "unfreeze n"], ["get", "put 2 via=release_pages"]],
]


def programs(rng):
    def pieces(most):
        return [line for _ in range(rng.randint(1, most)) for line in rng.choice(PIECES)]

    return {"A": list(rng.choice(OWNERS)), "B": pieces(2), "C": pieces(1)}


def some_interleaving(rng, actors):
    """Returns the actors' programs as one race, interleaved and paused at random."""
    left, paused, lines = {name: list(steps) for name, steps in actors.items()}, set(), []
    while running := [name for name in left if left[name] or name in paused]:
        name = rng.choice(running)
        line = "resume" if name in paused else left[name].pop(0)
        paused.discard(name)
        stoppable = line.startswith(("try_get", "put", "free_pages", "freeze", "if", "resume"))
        if stoppable and rng.random() < 0.4:
            line += " pause"
            paused.add(name)
        lines.append(f"{name} {line}\n")
    return "".join(lines)


@pytest.mark.parametrize("count", [120, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("protocol", ["cas", "locked_bit", "handoff", "kernel"])
def test_the_verdicts_agree(uml_guest, protocol, count):
    rng = random.Random(f"{os.environ.get('FOLIO_STORM_SEED', 1)} {protocol}")
    cases = [(f"{rng.choice(SETTINGS)}{rng.choice(STARTS)}\n", programs(rng)) for _ in range(count)]
    texts = [head + some_interleaving(rng, actors) for head, actors in cases]
    races = [Race(text, text.encode()) for text in texts]
    if protocol == "kernel":
        tree = Target(kernel=uml_guest.target.kernel)
        run = explorer.explore_tree(Request.of(tree, change.resolve(tree)), races)
    else:
        run = explorer.explore(protocol, races)

    verdicts = []
    for text, explored in zip(texts, run.results, strict=True):
        assert explored["complete"], text
        verdicts.append(explored["verdict"])
        # The interleaving that the race is written in is one of those that were explored.
        replayed = uml_guest.replay(protocol, text)
        assert replayed["verdict"] == "pass" or explored["verdict"] == "fail", text
        for found in explored["violations"]["list"]:
            barrier = found["case"] in explorer.ORDERINGS
            # Only the tree's assertions have a site. The race's own `assert` steps have none.
            asserts = found["kind"] == "assertion" and found["site"]
            debug_vm = asserts and not replayed["kernel"]["debug_vm"]
            if not barrier and not debug_vm:
                again = uml_guest.replay(protocol, found["race"])
                assert again["verdict"] == "fail", found["race"]
                assert found["consequence"] or found["kind"] in kinds(again), found["race"]
    assert min(verdicts.count("pass"), verdicts.count("fail")) > count // 8
