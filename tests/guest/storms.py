# SPDX-License-Identifier: GPL-2.0
"""Helpers that the tests of the module share."""

import json

from folio_storm.guest import DEBUGFS, lengthen

PROTOCOLS = ["kernel", "cas", "locked_bit_c", "locked_bit", "mixed", "handoff", "guess"]


def until(guest, enough, **keys):
    """Storms for longer and longer, until `enough(result)` holds or there is a violation."""
    return lengthen.until(
        lambda result: result["verdict"] == "fail" or enough(result),
        lambda duration_ms: guest.storm(duration_ms=duration_ms, **keys),
        first_ms=100,
        longest_ms=30_000,
        growth=3,
    )[-1]


def conclusive(guest, **keys):
    return until(guest, lengthen.is_conclusive, **keys)


def assert_raced(guest, evidence, **keys):
    """Asserts that the counters in `evidence` rose, and that there was no new violation.

    This suits a storm without yields, whose race may be too rare for a pass on a busy host.
    """

    def raced(result):
        return all(any(map(result["counters"].get, names.split("|"))) for names in evidence)

    result = until(guest, raced, **keys)
    assert result["violations"]["unknown"] == 0, result
    assert defects(result) <= set(inherited(result)), result
    assert raced(result) or result["verdict"] == "fail", result


def caught(guest, **keys):
    """Returns the first result that has a violation, or else that of the longest storm."""
    return until(guest, lambda _: False, halt=1, **keys)


def defects(result):
    return {violation["defect"] for violation in result["violations"]["list"]}


def assert_sound(result, *known):
    """Asserts that the storm passed, or showed nothing but the `known` defects."""
    assert result["verdict"] in (("pass", "fail") if known else ("pass",)), result
    assert result["violations"]["unknown"] == 0, result
    assert defects(result) <= set(known), result


def inherited(result):
    """Returns the known defects that this result's protocol may show when pages are reused."""
    protocol = result["params"]["protocol"]
    speaks = result["kernel"]["protocol"] if protocol == "kernel" else protocol
    return ["stolen_zero"] if speaks in ("locked_bit", "locked_bit_c", "mixed") else []


def script(guest, text, **options):
    """Runs `text` in the module's directory, asserts that it succeeds, and returns its output."""
    # The clock starts once all threads exist. A writer killed before that leaves no result.
    wait = "wait_for_run() { until grep -q 'elapsed_ms=[1-9]' status; do :; done; }"
    done = guest.sh(f"set -e; cd {DEBUGFS}; {wait}\n{text}", **options)
    assert done.status == 0, done
    return done.stdout


def last(guest):
    return json.loads(guest.read("result"))
