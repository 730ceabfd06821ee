# SPDX-License-Identifier: GPL-2.0
"""The explorer and herd7 must agree on which orderings each implementation of a primitive gives.

The explorer runs the implementation as a patch, and herd7 runs the same C in a litmus test that is
written here. So neither input is made from the other tool's output. FOLIO_STORM_SEED chooses
another sample.
"""

import json
import os
import random
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from c_patches import check, series, written
from implementations import IMPLEMENTATIONS, MAINLINE, VOID_GETS, Implementation, edits

from folio_storm.selftest import herd
from folio_storm.target import Target

READ, WRITE = "seen = READ_ONCE(*payload);", "WRITE_ONCE(*payload, 1);"
WATCHER = f"{WRITE} smp_mb(); seen = atomic_read(ref);"


class Question(NamedTuple):
    """Asks whether `impls` lack the ordering that the explorer calls `case`.

    `race` puts the question to the explorer, and `litmus` puts it to herd7.
    """

    case: str
    impls: tuple[Implementation, ...]
    race: str
    litmus: str


def call(impl, n, then=""):
    tests = "".join(f"if ({it}) " for it in impl.success)
    return re.sub(r"\bn\b", str(n), f"{impl.code} {tests}{{ done = 1; {then} }}")


def litmus(count, first, second, condition):
    registers = "int r0; int r1; int r2; int done; int seen;"
    processes = "".join(
        f"P{number}(int *payload, atomic_t *ref) {{ {registers} {code} }}\n"
        for number, code in enumerate((first, second))
    )
    return f"C impl\n{{ atomic_t ref = ATOMIC_INIT({count}); }}\n{processes}exists ({condition})\n"


def message_passing(case, sender, receiver):
    """Yields questions in which the payload is used before `sender` and after `receiver`."""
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


def store_buffering(case, impl, line):
    """Returns a question in which the caller reads the payload after its call.

    Meanwhile, another CPU writes the payload and then reads the count.
    """
    test = litmus(1, WATCHER, call(impl, 1, READ), "0:seen=1 /\\ 1:done=1 /\\ 1:seen=0")
    return Question(case, (impl,), f"linearizable\nstart 1\nholds A 1\n{line}\n", test)


def questions(impl, others):
    """Yields the questions about `impl`. `others` implements the operations that it races with."""
    if impl.operation == "get":
        yield from message_passing("unfreeze_then_get", others["unfreeze"], impl)
        yield store_buffering("get_then_read", impl, "B try_get")
    elif impl.operation == "unfreeze":
        yield from message_passing("unfreeze_then_get", impl, others["get"])
    elif impl.operation == "freeze":
        yield from message_passing("put_then_freeze", others["put"], impl)
    else:
        yield from message_passing("put_then_last_put", impl, impl)
        yield from message_passing("put_then_freeze", impl, others["freeze"])
        yield store_buffering("last_put_then_read", impl, "A put")


def allowed(texts, folder):
    """Returns, for each litmus test, whether the memory model allows its outcome."""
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
    impls = dict.fromkeys(impl for it in asked for impl in it.impls)
    keys = {impl: f"page_ref_impl_{number}" for number, impl in enumerate(impls)}
    (folder / "races").mkdir()
    for number, question in enumerate(asked):
        flips = "".join(f"flip {keys[impl]}\n" for impl in question.impls)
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
    """Yields questions about `size` implementations of each operation, against random others."""
    rng = random.Random(os.environ.get("FOLIO_STORM_SEED", "1"))
    for impl in (it for impls in IMPLEMENTATIONS.values() for it in rng.sample(impls, size)):
        yield from questions(
            impl, {name: rng.choice(impls) for name, impls in IMPLEMENTATIONS.items()}
        )


def extremes():
    """Yields questions about mainline's implementations and the weakest ones.

    They make sure that every sample gets both answers for each case.
    """
    fenced = {f"{VOID_GETS[0].code} {it}" for it in ("smp_rmb();", "smp_wmb();")}
    no_result = (it for it in VOID_GETS if it.code in fenced)
    weakest = [impls[0] for impls in IMPLEMENTATIONS.values()]
    # An acquire that reads the call's own write orders a get and a put, but not a freeze.
    reread = {f"{it.code} r2 = atomic_read_acquire(ref);" for it in weakest}
    own_write = (it for impls in IMPLEMENTATIONS.values() for it in impls if it.code in reread)
    for impl in (*MAINLINE.values(), *weakest, *no_result, *own_write):
        yield from questions(impl, MAINLINE)


def test_a_sample_of_the_implementations(cli, tmp_path):
    agree(cli, tmp_path, [*extremes(), *sample(4)])


@pytest.mark.slow
def test_every_implementation(cli, tmp_path):
    impls = (impl for same in (*IMPLEMENTATIONS.values(), VOID_GETS) for impl in same)
    every = (it for impl in impls for it in questions(impl, MAINLINE))
    agree(cli, tmp_path, [*every, *sample(60)])


@pytest.mark.parametrize(
    "name", ["broken/locked-bit", pytest.param("broken/release-acquire", marks=pytest.mark.slow)]
)
def test_each_saved_test_shows_its_fault_and_full_barriers_fix_it(cli, tmp_path, name):
    _, result = check(cli, *series(name), "--results", tmp_path)
    stale = [it for it in result["violations"]["list"] if it["kind"] == "stale_payload"]
    assert all(it["litmus"] for it in stale)
    saved = {it["litmus_file"]: it["litmus"] for it in stale if "file" in it}
    assert len(saved) > 1
    assert cli("litmus", *saved).returncode == 0

    weakened = r"(cmpxchg|fetch_add|fetch_sub)_(relaxed|acquire|release)"
    strengthened = [re.sub(weakened, r"\1", it) for it in saved.values()]
    assert not any(allowed(strengthened, tmp_path))
