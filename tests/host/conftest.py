# SPDX-License-Identifier: GPL-2.0
"""Fixtures for toy kernel trees, and for caches that are private to one test."""

import shutil
from pathlib import Path

import pytest
from toy import MAKEFILE, PAGE, git

from folio_storm import cache


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "linux/mm").mkdir(parents=True)
    (tmp_path / "linux/Makefile").write_text(MAKEFILE)
    (tmp_path / "linux/mm/page.c").write_text(PAGE)
    return tmp_path / "linux"


@pytest.fixture
def tarball(tree):
    return Path(shutil.make_archive(str(tree.parent / "my linux"), "gztar", tree.parent, tree.name))


@pytest.fixture
def repository(tree):
    (tree / ".gitignore").write_text("*.o\n.*\n!.gitignore\n")
    for words in ("init -q -b main", "add .", "commit -qm first", "tag first"):
        git(tree, *words.split())
    return tree


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FOLIO_STORM_CACHE", str(tmp_path / "cache"))
    return cache.directory("")


@pytest.fixture
def build(cli, tmp_path):
    """Runs `kernel` with an empty cache that shares only the real one's tools."""
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/tools").symlink_to(cache.directory("tools"))

    def run(*words, **env):
        return cli("kernel", *words, env={"FOLIO_STORM_CACHE": str(tmp_path / "cache")} | env)

    return run


@pytest.fixture
def saved(tmp_path):
    def save(text, name="a file; $(x)"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save
