# SPDX-License-Identifier: GPL-2.0
"""The host command's list of keys is the list that the module prints."""

import re

from folio_storm.build import vocabulary


def test_the_copy_is_up_to_date(guest, tmp_path):
    printed = tmp_path / "vocabulary.txt"
    printed.write_text(guest.read("vocabulary"))
    assert vocabulary.LISTING.read_text() == printed.read_text(), (
        f"to update the copy, run: cp {printed} {vocabulary.LISTING}"
    )


def test_the_host_agrees_with_the_other_lists(guest):
    keys = vocabulary.keys()
    rows = {line.split()[0]: line for line in guest.read("params").splitlines()}
    assert keys.keys() == rows.keys()
    for name, key in keys.items():
        listed = re.search(r"range=(\w+(?:\|\w+)+) ", rows[name])
        assert set(key.choices) == set(listed[1].split("|") if listed else ()), name
        assert key.help in rows[name]
    for name in ("protocol", "workload"):
        lines = guest.read(f"{name}s").splitlines()
        assert keys[name].choices == dict(line.split(None, 1) for line in lines)
