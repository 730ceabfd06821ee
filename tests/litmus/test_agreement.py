# SPDX-License-Identifier: GPL-2.0
"""On each way to order a primitive, the explorer and herd7 agree about what callers can rely on.

The explorer runs the way as a patch, and herd7 runs the same C in a test that is written here,
so neither is made from the other's output. FOLIO_STORM_SEED chooses another sample.
"""

import json
import os
import random
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from c_patches import check, series, written
from ways import BLIND_GETS, MAINLINE, WAYS, Way, edits

from folio_storm.selftest import herd
from folio_storm.target import Target

READ, WRITE = "seen = READ_ONCE(*payload);", "WRITE_ONCE(*payload, 1);"
WATCHER = f"{WRITE} smp_mb(); seen = atomic_read(ref);"


class Question(NamedTuple):
    """Whether some ways leave out an ordering, which the explorer would report as `case`."""

    case: str
    ways: tuple[Way, ...]
    race: str
    litmus: str


def call(way, n, then=""):
    tests = "".join(f"if ({it}) " for it in way.success)
    return re.sub(r"\bn\b", str(n), f"{way.code} {tests}{{ done = 1; {then} }}")


def litmus(count, first, second, condition):
    registers = "int r0; int r1; int r2; int done; int seen;"
    processes = "".join(
        f"P{number}(int *payload, atomic_t *ref) {{ {registers} {code} }}\n"
        for number, code in enumerate((first, second))
    )
    return f"C way\n{{ atomic_t ref = ATOMIC_INIT({count}); }}\n{processes}exists ({condition})\n"


def passing(case, sender, receiver):
    """The sender accesses the payload before its call, and the receiver does after its own."""
    for line, before, after, late in (
        ("write", WRITE, READ, "1:seen=0"),
        ("read", READ, WRITE, "0:seen=1"),
    ):
        if sender.operation == "unfreeze":
            race = f"start 1\nholds A 1\nA freeze 1\nA {line}\nA unfreeze 5\nB try_get\n"
            sends = f"r0 = atomic_cmpxchg(ref, 1, 0); if (r0 == 1) {{ {before} {call(sender, 5)} }}"
            count, outcome = 1, f"0:done=1 /\\ ref=6 /\\ {late}"
        else:
            last = "put" if receiver.operation == "put" else "freeze 1"
            race = f"start 2\nholds A 1\nholds B 1\nA {line}\nA put\nB {last}\n"
            sends = f"{before} {call(sender, 1)}"
            count, outcome = 2, late
        test = litmus(count, sends, call(receiver, 1, after), f"1:done=1 /\\ {outcome}")
        yield Question(case, (sender, receiver), race, test)


def buffering(case, way, line):
    """Another CPU writes and then reads the count, while the caller reads after its call."""
    test = litmus(1, WATCHER, call(way, 1, READ), "0:seen=1 /\\ 1:done=1 /\\ 1:seen=0")
    return Question(case, (way,), f"linearizable\nstart 1\nholds A 1\n{line}\n", test)


def questions(way, others):
    """`others` has the way of each operation that this one meets."""
    if way.operation == "get":
        yield from passing("unfreeze_then_get", others["unfreeze"], way)
        yield buffering("get_then_read", way, "B try_get")
    elif way.operation == "unfreeze":
        yield from passing("unfreeze_then_get", way, others["get"])
    elif way.operation == "freeze":
        yield from passing("put_then_freeze", others["put"], way)
    else:
        yield from passing("put_then_last_put", way, way)
        yield from passing("put_then_freeze", way, others["freeze"])
        yield buffering("last_put_then_read", way, "A put")


def allowed(texts, folder):
    """For each litmus test, whether the memory model allows its outcome."""
    model = herd.model(Target())
    herd.command()

    def one(numbered):
        (file := folder / f"{numbered[0]}.litmus").write_text(numbered[1])
        seen = herd.run(file, model, 60)
        assert (bool(seen.negative), seen.flags) == (True, ()), numbered[1]
        return bool(seen.positive)

    distinct = list(dict.fromkeys(texts))
    with ThreadPoolExecutor(2) as pool:
        answers = dict(zip(distinct, pool.map(one, enumerate(distinct)), strict=True))
    return [answers[it] for it in texts]


def agree(cli, folder, asked):
    ways = dict.fromkeys(way for it in asked for way in it.ways)
    keys = {way: f"page_ref_way_{number}" for number, way in enumerate(ways)}
    (folder / "races").mkdir()
    for number, question in enumerate(asked):
        flips = "".join(f"flip {keys[way]}\n" for way in question.ways)
        (folder / f"races/{number:05}.race").write_text(flips + question.race)
    patch = written(folder, list(edits(keys)))
    words = "--json", "--protocol", "kernel", "--patch", patch, "--results", folder / "results"
    done = cli("explore", *words, folder / "races")
    explored = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(explored) == len(asked), done.stderr

    found = [
        [it for it in result["violations"]["list"] if it["case"] == question.case]
        for question, result in zip(asked, explored, strict=True)
    ]
    found = [[it for it in its if not it["consequence"]] for its in found]
    answers = allowed([it.litmus for it in asked], folder)
    differ = [
        f"herd7 says {'Sometimes' if answer else 'Never'}:\n{question.litmus}"
        for question, its, answer in zip(asked, found, answers, strict=True)
        if bool(its) != answer
    ]
    assert not differ, f"{len(differ)} of {len(asked)} differ, such as:\n" + "\n".join(differ[:8])
    assert len({(it.case, answer) for it, answer in zip(asked, answers, strict=True)}) == 2 * 5

    saved = [it["litmus"] for its in found for it in its]
    assert [it for it, ok in zip(saved, allowed(saved, folder), strict=True) if not ok] == []


def sample(size):
    """Questions about that many ways of each operation, each among other ways at random."""
    rng = random.Random(os.environ.get("FOLIO_STORM_SEED", "1"))
    for way in (it for ways in WAYS.values() for it in rng.sample(ways, size)):
        yield from questions(way, {name: rng.choice(ways) for name, ways in WAYS.items()})


def extremes():
    """Mainline's ways and the weakest, so that any sample has both answers for each case."""
    no_result = (it for it in BLIND_GETS if it.code == f"{BLIND_GETS[0].code} smp_rmb();")
    for way in (*MAINLINE.values(), *(ways[0] for ways in WAYS.values()), *no_result):
        yield from questions(way, MAINLINE)


def test_a_sample_of_the_ways(cli, tmp_path):
    agree(cli, tmp_path, [*extremes(), *sample(4)])


@pytest.mark.slow
def test_every_way(cli, tmp_path):
    ways = (way for same in (*WAYS.values(), BLIND_GETS) for way in same)
    every = (it for way in ways for it in questions(way, MAINLINE))
    agree(cli, tmp_path, [*every, *sample(60)])


@pytest.mark.parametrize(
    "name", ["broken/locked-bit", pytest.param("broken/release-acquire", marks=pytest.mark.slow)]
)
def test_each_saved_test_shows_its_fault_and_full_barriers_mend_it(cli, tmp_path, name):
    _, result = check(cli, *series(name), "--results", tmp_path)
    stale = [it for it in result["violations"]["list"] if it["kind"] == "stale_payload"]
    assert all(it["litmus"] for it in stale)
    saved = {it["litmus_file"]: it["litmus"] for it in stale if "file" in it}
    assert len(saved) > 1
    assert cli("litmus", *saved).returncode == 0

    weakened = r"(cmpxchg|fetch_add|fetch_sub)_(relaxed|acquire|release)"
    mended = [re.sub(weakened, r"\1", it) for it in saved.values()]
    assert not any(allowed(mended, tmp_path))
