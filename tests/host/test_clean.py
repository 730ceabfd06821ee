# SPDX-License-Identifier: GPL-2.0
"""Tests that the cache stays bounded, and that results and entries in use are not removed."""

import json
import os

import pytest

from folio_storm import cache, cli, retention


@pytest.fixture
def entry(own_cache):
    def make(name, used=1):
        (own_cache / name).mkdir(parents=True)
        (own_cache / name / "file").write_bytes(b"x" * 100_000)
        os.utime(own_cache / name, (used, used))
        return own_cache / name

    return make


def clean(capsys, *words):
    assert cli.main(["clean", "--json", *words]) == 0
    rows = map(json.loads, capsys.readouterr().out.splitlines())
    return {row["entry"]: row["state"] for row in rows}


def test_only_what_is_asked_for_goes(entry, capsys):
    paths = [entry(name) for name in ("kernels/a", "kernels/b", "src/c", "results/d")]
    cache.hold(paths[1])
    assert set(clean(capsys).values()) == {"kept"}
    assert clean(capsys, "src", "--dry-run") == {"src/c": "would be removed"}
    assert cli.main(["clean", "src", "kernel"]) == 2
    assert "Did you mean 'kernels'?" in capsys.readouterr().err
    assert all(map(os.path.exists, paths))
    assert clean(capsys, "kernels", "--older-than", "1") == {"kernels/a": "removed"}
    assert clean(capsys, "--all") == {"kernels/b": "in use", "src/c": "removed"}
    assert [path.exists() for path in paths] == [False, True, False, True]
    assert clean(capsys, "results/d") == {"results/d": "removed"}


def test_nothing_outside_the_cache_goes(entry, own_cache, tmp_path):
    entry("kernels/a")
    (own_cache / "kernels/link").symlink_to(tmp_path)
    for name in (tmp_path, "kernels/../..", "link"):
        assert cli.main(["clean", str(name)]) == 2


def test_a_shared_file_counts_once(entry):
    os.link(entry("src/a") / "file", entry("checkouts/b") / "link")
    sizes = retention.sizes([*retention.entries("checkouts"), *retention.entries("src")])
    assert [size // 100_000 for size in sizes.values()] == [1, 1]


def test_the_least_recently_used_entries_are_removed(entry):
    limit = retention.KINDS["edited"]
    paths = [entry(f"edited/{number}", used=number) for number in range(limit + 3)]
    cache.hold(paths[0])
    os.utime(paths[0], (0, 0))
    retention.trim("edited")
    assert [path for path in paths if not path.exists()] == paths[1:3]
