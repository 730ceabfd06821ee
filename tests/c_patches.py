# SPDX-License-Identifier: GPL-2.0
"""Helpers for the C patches in tests/patches, whose header lines say what a test expects."""

import difflib
import re

import pytest
from verdicts import judged

from folio_storm.selftest import detectors
from folio_storm.selftest.detectors import PATCHES
from folio_storm.setup import source


def comment(path, word):
    found = re.search(rf"^{word}: (.*)", path.read_text(), re.M)
    return found and found[1]


def series(name):
    """Return the patch of that name, preceded by any patches that it builds on."""
    return detectors.series(PATCHES / f"{name}.patch")


def names(folder):
    return [f"{folder}/{path.stem}" for path in sorted((PATCHES / folder).glob("*.patch"))]


def sampled(folder, every):
    """Return the patches as test parameters, of which `make test` runs only one in `every`."""
    return [
        pytest.param(name, marks=[pytest.mark.slow] if number % every else [])
        for number, name in enumerate(names(folder))
    ]


def written(folder, edits):
    """Write a patch to the stock tree. Each edit is a tuple of file, old text and new text."""
    tree, texts = source.debian(source.SERIES), {}
    for file, old, new in edits:
        before = (tree / file).read_text()
        text = texts.get(file, before)
        assert old in text, (file, old)
        texts[file] = text.replace(old, new, 1)
    sides = (
        (it, (tree / it).read_text().splitlines(True), texts[it].splitlines(True)) for it in texts
    )
    diffs = (difflib.unified_diff(old, new, f"a/{it}", f"b/{it}") for it, old, new in sides)
    (folder / "edit.patch").write_text("".join(line for diff in diffs for line in diff))
    return folder / "edit.patch"


def check(cli, *words, **options):
    return judged(cli, "check", *words, **options)
