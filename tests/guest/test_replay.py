# SPDX-License-Identifier: GPL-2.0
"""Tests of the `replay` file in debugfs, and of every race in tests/races."""

import errno
import re
from pathlib import Path

import pytest
from storms import PROTOCOLS, defects, last, script
from verdicts import kinds

from folio_storm.errors import RefusedError
from folio_storm.paths import SOURCE
from folio_storm.races import files

RACES = Path(__file__).parent.parent / "races"
STOLEN = (RACES / "stolen-zero.race").read_text()
# Only these protocols attribute a violation to a known defect.
PORTS = ("kernel", "cas", "locked_bit", "locked_bit_c", "mixed", "handoff")
# The documented defect that each failing race shows. A caller's own bug has none.
DEFECTS = {
    "stolen-zero": "stolen_zero",
    "overflow": "overflow",
    "reset-erases-references": "overflow",
    "free-page-at-zero": "raw_zero",
    "increment-revives-frozen": "zero_is_dead",
    "decrement-stops-at-zero": "zero_is_dead",
    "failed-get-writes": "failed_get_writes",
    "store-over-speculative-get": None,
}


def story(result):
    """Returns the parts of a result that must not depend on how the race's text was formatted."""
    steps = [{**step, "line": bool(step["line"])} for step in result["trace"]]
    return result["verdict"], kinds(result), result["actors"], steps


@pytest.mark.parametrize("path", sorted(RACES.glob("*.race")), ids=lambda path: path.stem)
def test_race_gives_what_it_expects(guest, path):
    text = path.read_text()
    expect = dict(word.split("=") for word in re.search(r"^# expect (.*)", text, re.M)[1].split())
    assert {"cas", "locked_bit", "locked_bit_c", "handoff"} <= set(expect)
    speaks = guest.replay("kernel", text)["kernel"]["protocol"]
    expect = {"mixed": expect["locked_bit"], "guess": expect["cas"]} | expect
    expect["kernel"] = expect[speaks]
    for protocol, verdict in expect.items():
        result = guest.replay(protocol, text)
        if verdict == "pass":
            assert result["verdict"] == "pass", result
        else:
            assert result["verdict"] == "fail", result
            assert verdict in kinds(result) | {"fail"}, result
            assert defects(result) == {DEFECTS[path.stem] if protocol in PORTS else None}, result
    assert story(guest.replay("locked_bit", text)) == story(guest.replay("locked_bit_c", text))


@pytest.mark.parametrize("machine", ["guest", "uml_guest"], ids=["DEBUG_VM", "plain"])
def test_the_language_means_the_same_on_both_machines(request, machine):
    guest = request.getfixturevalue(machine)
    for race in files.read([RACES / "language"]):
        for protocol, expected in race.expects().items():
            result = guest.replay(protocol, race.text)
            assert expected in {result["verdict"], *kinds(result)}, (race.name, protocol)


@pytest.mark.parametrize("machine", ["guest", "uml_guest"], ids=["DEBUG_VM", "plain"])
def test_the_kernels_functions_pause_where_their_port_does(request, machine):
    guest = request.getfixturevalue(machine)
    race = """start 2
        holds A 2
        B try_get pause
        C try_get via=get_page_unless_zero
        B resume pause
        C put pause
        A get via=folio_get pause
        A resume
        A put 2 via=folios_put_refs pause
        B resume
        A resume
        A put_own pause
        B put pause"""
    kernel = guest.replay("kernel", race)
    assert kernel["verdict"] == "pass"
    assert steps(kernel) == steps(guest.replay(kernel["kernel"]["protocol"], race))


@pytest.mark.slow
def test_a_pause_that_cannot_be_honoured_is_inconclusive(new_guest):
    guest = new_guest(machine="uml", kernel="stock", pause_points=False)
    result = guest.replay("kernel", STOLEN)
    assert (result["verdict"], "CONFIG_ATOMIC_WATCH" in result["reason"]) == ("inconclusive", True)
    assert guest.replay("kernel", STOLEN.replace(" pause", ""))["verdict"] == "pass"
    assert guest.replay("cas", STOLEN)["verdict"] == "pass"


def test_the_trees_assertion_is_a_finding_and_no_crash(guest):
    result = guest.replay("kernel", "start 1\nholds A 1\nA freeze 1\nA folio_get(folio)")
    assert kinds(result) == ({"assertion"} if result["kernel"]["debug_vm"] else set())


def test_every_function_of_the_language_can_be_called(guest):
    table = (SOURCE / "rust/text/race/functions.rs").read_text().partition("const SPELLINGS")[0]
    for name in re.findall(r'(?:one|many)\("(\w+)"', table):
        race = f"start 3\nholds A 3\nA {name}(page, 1) pause\nA resume"
        result = guest.replay("kernel", race)
        assert (result["trace"][0]["via"], result["reason"]) == (name, None)


def test_what_mainline_fails_too_is_no_known_defect(guest):
    race = "start 1\nholds A 1\nA freeze 1\nA get\n"
    assert defects(guest.replay("locked_bit", race)) == {"zero_is_dead"}
    assert defects(guest.replay("locked_bit", f"{race}A put\nA read")) == {None}


def test_expect_makes_a_folder_a_suite(cli, tmp_path):
    words = ("replay", "--machine", "uml", "--cpus", "2", "--expect", tmp_path)
    (tmp_path / "stolen.race").write_text(STOLEN)
    assert cli(*words).returncode == 0
    (tmp_path / "wrong.race").write_text("# expect cas=pass\nstart free\nA read\n")
    done = cli(*words)
    assert (done.returncode, done.stdout.count("not ok: ")) == (1, 1)


def steps(result):
    return [(s["actor"], s["op"], s["before"], s["after"], s["state"]) for s in result["trace"]]


def test_the_trace_of_the_stolen_zero(guest):
    frozen = 0x80000000
    result = guest.replay("locked_bit", STOLEN)
    assert steps(result) == [
        ("A", "put_own pause", 1, 0, "paused"),
        ("B", "try_get", 0, 1, "done"),
        ("B", "put", 1, frozen, "done"),
        ("C", "alloc order=1", frozen, 1, "done"),
        ("C", "put_own pause", 1, 0, "paused"),
        ("A", "resume", 0, frozen, "done"),
        ("C", "resume", frozen, frozen, "done"),
    ]
    [violation] = result["violations"]["list"]
    assert (violation["line"], violation["thread"]) == (result["trace"][5]["line"], 0)
    assert all(guest.replay("locked_bit", STOLEN)["trace"] == result["trace"] for _ in range(20))


def test_handoff_skips_what_depends_on_the_theft(guest):
    states = [step[4] for step in steps(guest.replay("handoff", STOLEN))]
    assert states == ["paused", "done", "done", "skipped", "skipped", "done", "skipped"]


def test_a_pause_counts_accesses_and_the_end_closes_the_books(guest):
    race = "start 3\nholds A 1\nA try_get pause\nB try_get\nA resume pause\nC try_get pause=2\n"
    result = guest.replay("cas", race)
    assert result["verdict"] == "pass"
    assert result["counters"]["cas_retries"] == 2
    assert steps(result)[2:] == [
        ("A", "resume pause", 4, 4, "paused"),
        ("C", "try_get pause=2", 4, 5, "paused"),
        ("A", "resume", 5, 6, "done"),
        ("C", "resume", 6, 6, "done"),
        ("A", "put 2", 6, 4, "done"),
        ("B", "put", 4, 3, "done"),
        ("C", "put", 3, 2, "done"),
        ("others", "put 2", 2, 0, "done"),
    ]


@pytest.mark.parametrize(
    ("race", "kind"),
    [
        ("start 1\nholds A 1\nA dec", "leak"),
        ("start 1\nholds A 1\nA put\nA read", "use_after_free"),
        ("start 2\nholds A 1\nholds B 1\nA put 2", "lost_reference"),
        ("start 2\nholds A 1\nholds B 1\nA freeze 2", "freeze_while_shared"),
        ("start 1\nholds A 1\nB try_get\nB read\nA write", "stale_payload"),
        ("start frozen\nholds A 1\nB get", "get_on_frozen"),
        ("start free\nA get\nA put", "double_free"),
    ],
)
def test_a_callers_mistake_is_reported_and_harms_nothing(guest, race, kind):
    assert kind in kinds(guest.replay("cas", race))
    assert all(guest.replay(protocol, race)["verdict"] == "fail" for protocol in PROTOCOLS)


@pytest.mark.parametrize(
    ("race", "says"),
    [
        ("A put", "line 2: 'A': a 'start' line must come before this"),
        ("# only a comment", "the race has no 'start' line"),
        ("start 0", "line 2: '0': start takes a count"),
        ("start 1\nstart 1", "line 3: 'start': this line is given twice"),
        ("start 1\n\nA grab", "line 4: 'grab': unknown operation; choose from try_get get"),
        ("start 1\nholds A 2", "line 3: 'holds': the holders have more references"),
        ("start 1\nA put\nholds A 1", "line 4: 'holds': this must come before the first step"),
        ("start 1\nA put 0", "line 3: '0': a count must be a whole number from 1"),
        ("start 1\nA put 1 2", "line 3: '2': nothing more fits on this line"),
        ("start 1\nA unfreeze", "line 3: 'unfreeze': a count must follow"),
        ("start 1\nA alloc order=30", "line 3: '30': order must be"),
        ("start 1\nA put pause\nA put", "line 4: 'A': this actor is paused"),
        ("start 1\nA read pause", "line 3: 'read': this operation does not access"),
        ('start 1\n"A put', "line 3: '\\\"A': an actor's name is"),
        ("start 1\n" + "".join(f"a{n} read\n" for n in range(17)), "line 19: 'a16': a race has"),
        ("start 1\n" + "A read\n" * 1025, "line 1027: a race has at most 1024 steps"),
        ("bug no_claim\nstart 1", "'no_claim': cannot be planted in protocol cas"),
    ],
    ids=lambda value: ascii(value[:28]),
)
def test_a_malformed_race_gets_its_line_and_cause(guest, race, says):
    before = guest.replay("cas", STOLEN)
    with pytest.raises(RefusedError) as refusal:
        guest.replay("cas", race)
    assert refusal.value.errno == errno.EINVAL
    assert says in guest.read("error")
    assert last(guest) == before


LINE_BY_LINE = 'while read -r line || [ -n "$line" ]; do printf "%s\\n" "$line"; done < /tmp/race'
WAYS = ["cat /tmp/race", LINE_BY_LINE, "dd if=/tmp/race bs=512 status=none"]


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.strip(),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace(" ", " \t").replace("\n", " \n\n\t"),
        lambda text: text.swapcase().replace(" 1", " 0x1"),
        lambda text: text.replace("B try_get", f"#{'.' * (506 - text.index('B try'))}\nB try_get"),
    ],
    ids=["no newline", "BOM and CRLF", "space", "case and hex", "cut in mid-word"],
)
def test_races_as_people_save_them(guest, retype):
    expected = story(guest.replay("locked_bit", STOLEN))
    for way in WAYS:
        guest.replay("cas", "start 1")
        text = f"cat > /tmp/race; {{ /bin/echo protocol locked_bit; {way}; }} > replay"
        script(guest, text, stdin=retype(STOLEN).encode())
        assert story(last(guest)) == expected


@pytest.mark.parametrize("way", WAYS)
def test_a_race_that_goes_wrong_late_leaves_the_old_result(guest, way):
    before = guest.replay("cas", STOLEN)
    # The text ends at a block boundary, so only close() tells the module that nothing follows.
    race = "protocol cas\nstart 1\nA put\n".ljust(506, "\n") + "A grab"
    script(
        guest, f"cat > /tmp/race; if ({way} || exit) > replay; then exit 1; fi", stdin=race.encode()
    )
    assert "'grab': unknown operation" in guest.read("error")
    assert last(guest) == before


@pytest.mark.parametrize(("protocol", "rounds"), [("cas", 1), ("locked_bit", 1), ("handoff", 3)])
def test_only_handoffs_last_put_repeats(guest, protocol, rounds):
    trace = steps(guest.replay(protocol, (RACES / "repeated-handoff.race").read_text()))
    assert (
        sum(op.startswith("resume") and state != "skipped" for _, op, *_, state in trace) == rounds
    )
