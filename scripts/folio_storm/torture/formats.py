# SPDX-License-Identifier: GPL-2.0
"""Writes a torture run's cases in the formats that CI systems read."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from . import Case

SUITE = "folio_storm_torture"


def _printable(text: str) -> str:
    """Console text may hold control characters, which would end a KTAP line or break XML."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def ktap(cases: Sequence[Case]) -> str:
    lines = ["KTAP version 1", f"1..{len(cases)}"]
    for number, case in enumerate(cases, 1):
        lines += (f"# {_printable(detail)}" for detail in case.details)
        status = "not ok" if case.verdict == "fail" else "ok"
        skip = " # SKIP inconclusive" if case.verdict == "inconclusive" else ""
        lines.append(f"{status} {number} {_printable(case.name).replace('#', ' ')}{skip}")
    return "\n".join(lines) + "\n"


def junit(cases: Sequence[Case]) -> str:
    verdicts = [case.verdict for case in cases]
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=SUITE,
        tests=str(len(cases)),
        failures=str(verdicts.count("fail")),
        skipped=str(verdicts.count("inconclusive")),
        time=f"{sum(case.seconds for case in cases):.3f}",
    )
    for case in cases:
        name, seconds = _printable(case.name), f"{case.seconds:.3f}"
        element = ElementTree.SubElement(
            suite, "testcase", classname=SUITE, name=name, time=seconds
        )
        if case.verdict != "pass":
            tag = {"fail": "failure", "inconclusive": "skipped"}.get(case.verdict, "system-out")
            ElementTree.SubElement(element, tag).text = "\n".join(map(_printable, case.details))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"
