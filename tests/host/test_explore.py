# SPDX-License-Identifier: GPL-2.0
"""Tests of `explore` and of the race language."""

import json
import os
import subprocess

import pytest

from folio_storm.check.explore import SCENARIOS
from folio_storm.errors import Exit
from folio_storm.paths import SOURCE
from folio_storm.races import explorer, files
from folio_storm.races.files import Race

RACES = SOURCE / "tests/races"


def explore(text, protocol="cas"):
    [result] = explorer.explore(protocol, [Race("race", text.encode())]).results
    return result


@pytest.mark.parametrize("folder", ["history", "language"])
def test_a_directory_is_a_regression_suite(cli, folder, tmp_path):
    done = cli("explore", "--expect", RACES / folder, cwd=tmp_path)
    assert done.returncode == Exit.PASS, done.stdout + done.stderr
    expected = sum(len(race.expects()) for race in files.read([RACES / folder]))
    assert done.stdout.count("ok: ") == expected


@pytest.mark.parametrize(
    ("line", "words", "status"),
    [
        ("# expect cas=pass", [], Exit.FAIL),
        ("# expect cas=leak", [], Exit.FAIL),
        ("# expect cas=fail", [], Exit.PASS),
        ("> // Expect: CAS = use-after-free, handoff=fail", [], Exit.PASS),
        ("# expect fail", ["--protocol", "cas,guess"], Exit.PASS),
        ("# expect cas=fail", ["--protocol", "cas,guess"], Exit.PASS),
        ("# expect cas=fail", ["--protocol", "guess"], Exit.USAGE),
        ("# expect handof=fail", [], Exit.USAGE),
        ("# nothing", ["--protocol", "cas"], Exit.USAGE),
    ],
)
def test_expect_passes_exactly_when_the_verdict_is_the_expected_one(cli, line, words, status):
    race = f"{line}\nstart free\nA read\n"
    assert cli("explore", "--expect", "-", *words, input=race).returncode == status


def test_it_counts_every_interleaving():
    three_by_two = "start 1\n" + "".join(f"{it} mark x\n{it} clear x\n" for it in "ABC")
    result = explore(three_by_two)
    assert (result["orders"], result["complete"]) == (6 * 5 * 4 * 3 * 2 // 2**3, True)


def test_it_finds_the_shortest_interleaving_and_writes_it_as_a_race(cli):
    race = "start 1\nholds A 1\nA put_own\nB try_get\nB put\nC alloc order=1\nC put_own\nD count\n"
    done = cli("explore", "--json", "--protocol", "locked_bit,handoff", "-", input=race)
    stolen, handoff = map(json.loads, done.stdout.splitlines())
    assert (done.returncode, handoff["verdict"]) == (Exit.FAIL, "pass")
    [found] = stolen["violations"]["list"]
    assert (found["kind"], found["defect"], found["line"]) == ("wrong_destructor", "stolen_zero", 3)
    assert found["race"].splitlines()[1:] == [
        *("start 1", "holds A 1", "A put_own pause", "B try_get", "B put"),
        *("C alloc order=1", "C put_own pause", "A resume"),
    ]


def test_what_mainline_fails_too_is_no_known_defect():
    race = "start 1\nholds A 1\nA freeze 1\nA get\n"
    assert explore(race, "locked_bit")["violations"]["unknown"] == 0
    result = explore(f"{race}A put\nA read\n", "locked_bit")
    assert not any(it["known"] for it in result["violations"]["list"])


@pytest.mark.parametrize("protocol", ["cas", "guess", "handoff"])
def test_the_correct_protocols_pass_the_scenarios(protocol):
    results = explorer.explore(protocol, files.read([SCENARIOS])).results
    assert [it["file"] for it in results if it["verdict"] != "pass"] == []


@pytest.mark.parametrize(
    ("steps", "cases"),
    [
        ("A put\nB count\nB try_get", {"count_zero_then_live"}),
        ("A put\nB try_get\nB put\nC alloc\nC put", {"last_put_moves"}),
        (
            "A put\nB try_get\nB put\nC alloc\nC put\nD count\nD try_get",
            {"last_put_moves", "count_zero_then_live"},
        ),
    ],
)
def test_a_difference_from_mainline_names_its_case(steps, cases):
    result = explore(f"linearizable\nstart 1\nholds A 1\n{steps}\n", "locked_bit")
    found = result["violations"]["list"]
    assert {it["case"] for it in found if it["kind"] == "differs_from_mainline"} == cases


def test_an_interrupt_stops_the_actor_that_it_interrupts():
    race = "start 1\nA try_get\nB try_get\n"
    # Each get reads and then writes, and B's two accesses come before, between or after A's.
    assert explore(f"hardirq B on A\n{race}")["orders"] == 3 < explore(race)["orders"]


def test_past_its_limits_it_is_inconclusive_and_small(tmp_path):
    race = tmp_path / "large.race"
    race.write_text("start 1\n" + "".join(f"A{n} try_get\nA{n} put\n" * 30 for n in range(16)))
    command = [explorer.program(), "cas", "-", race]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        result = json.loads(process.stdout.read())
        usage = os.wait4(process.pid, 0)[2]
    assert (result["verdict"], result["complete"]) == ("inconclusive", False)
    assert usage.ru_maxrss < 1 << 20  # KiB


@pytest.mark.parametrize(
    ("mail", "plain"),
    [
        ("CPU0: folio_try_get(folio);", "CPU0 try_get"),
        ("cpu 0 : FOLIO_TRY_GET", "CPU0 try_get"),
        ("> >> CPU 0 folio_ref_try_add(page_folio(page), 2); // why", "CPU0 try_get 2"),
        ("A: /* a */ page_ref_add_unless(page, 3, 0) /* b */;", "A try_get 3"),
        ("A folio_ref_freeze(folio, 0x2)", "A freeze 2"),
        ("A freeze(2)", "A freeze 2"),
        ("A folio_ref_freeze 2", "A freeze 2"),
        ("A put_page(page, 2)", "A put 2"),
        ("A page_ref_sub_and_test(&folio->page, 2)", "A put_testzero 2"),
        ("A set_page_count(page, 0);", "A set 0"),
        ("A init_page_count(page);", "A set 1"),
        ("A spin_lock(&h->lock);", "A lock h->lock"),
        ("A if (folio_ref_count(folio)>=2) return;", "A if count >= 2 return"),
        ("A if (!page_count(page)) mark x", "A if count == 0 mark x"),
        ("A VM_BUG_ON_PAGE(page_ref_count(page) < 2, page);", "A assert count >= 2"),
        ("A int refs = folio_ref_count(folio);", "A refs = count"),
        ("A n=page_ref_dec_return(page)", "A n = dec"),
        ("A n = count\nA if (n+1 < page_count(page)) mark x", "A if count > n + 1 mark x"),
        ("A n = count\nA folio_put_refs(folio, n - 1);", "A put n - 1"),
        ("A freeze = 2", "A freeze 2"),
        ("A try_get_page(page);", "A get_checked"),
    ],
)
def test_the_spellings_of_a_mail(mail, plain):
    actor = plain.split()[0]
    race = f"start 2\nholds {actor} 2\n{mail}\nZ lock z\nZ lock z\n"
    [hang] = (it for it in explore(race)["violations"]["list"] if it["kind"] == "hang")
    assert plain in [f"{move['actor']} {move['op']}" for move in hang["trace"]]


@pytest.mark.parametrize(
    ("race", "line", "word", "nearest"),
    [
        ("strat 1", 1, "strat", "start"),
        ("start fre", 1, "fre", "free"),
        ("start 1 ordr=1", 1, "ordr", "order"),
        ("start free raw=brnk", 1, "brnk", "brink"),
        ("start 1\nhold A 1", 2, "hold", "holds"),
        ("start 1\ngaurd", 2, "gaurd", "guard"),
        ("start 1\nbug no_clam", 2, "no_clam", "no_claim"),
        ("start 1\nA try_gte", 2, "try_gte", "try_get"),
        ("start 1\nCPU 1: folio_tryget(folio);", 2, "folio_tryget", "folio_try_get"),
        ("start 1\nA put puase", 2, "puase", "pause"),
        ("start 1\nA alloc oder=1", 2, "oder", "order"),
        ("start 1\nA put via=folio_putt", 2, "folio_putt", "folio_put"),
        ("start 1\nA if cuont == 0 put", 2, "cuont", "count"),
        ("start 1\nA if count = 0 put", 2, "=", "=="),
        ("start 1\nA iff ok put", 2, "iff", "if"),
        ("start 1\nA if hgue put\nB mark huge", 2, "hgue", "huge"),
        ("start 1\nput A", 2, "put", None),
        ("start 1\nA folio_ref_freeze(folio, expected)", 2, "expected", None),
        ("start 1\nA folio_ref_freeze(folio, 1 + n)", 2, "1", None),
        ("start 1\nA put(folio", 2, "(", None),
        ("start 1\nA if (ok && x) put", 2, "&", None),
        ("start 1\nA put /* never\nA put", 2, "/*", None),
        ("start 1 type=lur", 1, "lur", "lru"),
        ("start 1 type=slab", 1, "start", None),
        ("balancd\nstart 1", 1, "balancd", "balanced"),
        ("helper mine like folio_putt", 1, "folio_putt", "folio_put"),
        ("hardirq A on A", 1, "A", None),
        ("start 1\nA n = put", 2, "put", None),
        ("start 1\nA count = count", 2, "count", None),
        ("start 1\nA n = count\nB freeze n", 3, "freeze", None),
        ("start 1\nA try_get batch=2", 2, "try_get", None),
        ("start 1\nA put batch=2 at=2", 2, "put", None),
        ("start 1\nA put batch=32", 2, "put", None),
    ],
)
def test_an_error_names_the_line_the_word_and_the_nearest(race, line, word, nearest):
    message = explore(race)
    assert message.startswith(f"line {line}: '{word}': ")
    assert message.endswith(f"the nearest is '{nearest}'") if nearest else "nearest" not in message
